"""Count the work of a computation, which unlike its time is the same on every machine."""

from torch import Tensor
from torch.overrides import TorchFunctionMode

CALL = 1000
"""A call to torch costs about as much as writing this number of entries."""


class _Counter(TorchFunctionMode):
    work = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.work += CALL + (0 if result._is_view() else result.numel())
        return result


def counted(job):
    """Return the result of `job`, and its calls to torch with the entries that they wrote."""
    with _Counter() as counter:
        return job(), counter.work
