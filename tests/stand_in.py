"""`StandIn`: a second device for machines that have no GPU.

Within the context, torch's device ``meta`` holds real numbers and keeps the rules of a GPU. Its
tensors cannot meet those of the CPU, unless these are scalars or indices, and NumPy cannot read
them. Each copy to the host is counted. The stand-in shows where tensors live, and nothing about
the kernels or the speed of a real device.
"""

import torch
from torch.overrides import TorchFunctionMode

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
READS = {"cpu", "item", "tolist", "__bool__", "__float__", "__int__", "__complex__", "__index__"}


def is_there(tensor):
    return getattr(tensor, "stands_in", False)


def _tensors(value):
    if isinstance(value, (list, tuple)):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, torch.Tensor) else []


def _placed(result, there):
    for tensor in _tensors(result):
        tensor.stands_in = there
    return result


def _names_a_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("meta", "cpu"))


class StandIn(TorchFunctionMode):
    reads = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        tensors = _tensors((*args, *kwargs.values()))
        there = any(map(is_there, tensors))
        if there and name in ("device", "is_cpu"):
            return DEVICE if name == "device" else False
        named = [torch.device(v) for v in (*args, *kwargs.values()) if _names_a_device(v)]
        if name == "to" and len(tensors) == 2:
            named = [DEVICE if is_there(tensors[1]) else CPU]
        if name == "cpu" or (name == "numpy" and kwargs.get("force")):
            named = [CPU]
        if named and name != "device":
            comes_from, goes_to = bool(tensors) and is_there(tensors[0]), named[0] == DEVICE
            self.reads += comes_from and not goes_to
            args = [CPU if _names_a_device(v) else v for v in args]
            result = func(*args, **{k: CPU if _names_a_device(v) else v for k, v in kwargs.items()})
            if tensors and comes_from != goes_to and isinstance(result, torch.Tensor):
                result = result.clone()
            return _placed(result, goes_to)
        if not there:
            return func(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("a tensor of the stand-in device cannot be read by NumPy")
        is_indexing = name in ("__getitem__", "__setitem__") and is_there(args[0])
        if not (is_indexing or name == "copy_" or name.startswith("new_")) and any(
            t.ndim and not is_there(t) for t in tensors
        ):
            raise RuntimeError(f"{name} has tensors on the stand-in device and on the CPU")
        self.reads += name in READS
        return _placed(func(*args, **kwargs), is_there(args[0]) if name == "copy_" else True)
