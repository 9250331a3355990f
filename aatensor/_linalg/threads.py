"""Choose the number of threads for a piece of work, and put the user's settings back after it.

Threads wait for each other at the end of every matrix product. If another job keeps one core busy,
that wait costs milliseconds, and a run of small products takes twenty times as long as on one
thread. So torch gets its threads only for large products. The BLAS libraries of NumPy and SciPy are
always limited to one thread, because their threads would spin after each call and compete with
those of torch.
"""

import math
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import threadpoolctl
import torch
from torch import Tensor

_WORTH_THREADS = 2**22
"""A product gets torch's threads if it has at least this number of multiplications, which take
about a millisecond."""

_holder = threading.Lock()
"""The lock that is held by the thread that has limited the BLAS libraries."""

_users = threading.local()
"""While a thread is inside `threads_for`, ``_users.count`` is the number of threads that the user
had set for torch."""


def largest_product(arrays: Iterable[Tensor]) -> float:
    """Estimate the most multiplications for a matrix that acts on an axis of one of `arrays`."""
    return max(array.numel() * max(array.shape) for array in arrays)


def transform_product(points: int) -> float:
    """Estimate the multiplications in a fast Fourier transform of this number of `points`."""
    return points * math.log2(points)


@contextmanager
def threads_for(multiplications: float = 0.0) -> Iterator[None]:
    """Set the threads for a block whose largest product has about this many `multiplications`.

    Such blocks may be nested.
    """
    before, outer = torch.get_num_threads(), getattr(_users, "count", None)
    _users.count = outer or before
    wanted = _users.count if multiplications >= _WORTH_THREADS else 1
    with ExitStack() as undo:
        undo.callback(setattr, _users, "count", outer)
        undo.enter_context(_one_blas_thread())
        # A new thread inherits the last count that any thread has set. If that was our 1, this
        # thread must not set it again, since the user's count would then be lost.
        if wanted != before:
            undo.callback(torch.set_num_threads, before)
            torch.set_num_threads(wanted)
        yield


@cache
def _pools() -> Any:
    """Return a controller of the loaded BLAS libraries, except any that come with torch."""
    everything = threadpoolctl.ThreadpoolController().select(user_api="blas")
    own = os.path.dirname(torch.__file__)
    paths = [
        pool.filepath for pool in everything.lib_controllers if not pool.filepath.startswith(own)
    ]
    return everything.select(filepath=paths)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit the BLAS libraries of NumPy and SciPy to one thread within the block.

    The limit is for the whole process, and threadpoolctl lets only the thread that set it lift it.
    So the first thread to come sets it, and lifts it when it leaves; others leave it alone.
    """
    if not _holder.acquire(blocking=False):
        yield
        return
    try:
        with ExitStack() as limit:
            if any(pool.num_threads > 1 for pool in _pools().lib_controllers):
                limit.enter_context(_pools().limit(limits=1))
                if any(pool.num_threads > 1 for pool in _pools().lib_controllers):
                    # Another thread has a limit of its own, which must not be put back later.
                    limit.close()
            yield
    finally:
        _holder.release()
