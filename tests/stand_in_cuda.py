"""A second device with real values, on a build of torch that has only the CPU.

Its tensors report "cuda". Like real ones, they refuse to become NumPy arrays,
and to meet a host tensor in arithmetic.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
ANSWERS = {"device": CUDA, "is_cuda": True, "is_cpu": False}
# These take tensors from both sides.
MIXING = {"copy_", "__getitem__", "__setitem__", "__set__", "_has_compatible_shallow_copy_type"}


def is_there(tensor):
    """The mark is on the storage, so that views and parameters have it too."""
    return isinstance(tensor, Tensor) and hasattr(tensor.untyped_storage(), "stands_in")


def marked(tree):
    for tensor in tree_leaves(tree):
        if isinstance(tensor, Tensor):
            tensor.untyped_storage().stands_in = True
    return tree


class StandInCuda(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            answer = ANSWERS.get(function.__self__.__name__) if is_there(args[0]) else None
            return function(*args) if answer is None else answer
        if name in ("to", "cpu", "cuda"):
            return self.moved(name, args, kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if name != "_parse_to" and (device := kwargs.get("device")) is not None:
            result = function(*args, **kwargs | {"device": "cpu"})
            return marked(result.clone()) if torch.device(device).type == "cuda" else result
        if not any(map(is_there, tensors)):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("A tensor on the device cannot become an array.")
        if name not in MIXING and any(each.ndim and not is_there(each) for each in tensors):
            raise RuntimeError(f"{name} was given tensors on two devices.")
        if name == "__getitem__" and not is_there(args[0]):
            raise RuntimeError("A host tensor was indexed from the device.")
        result = function(*args, **kwargs)
        return result if name == "copy_" else marked(result)

    @staticmethod
    def moved(name, args, kwargs):
        tensor, there, dtype = args[0], name == "cuda", None
        if name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            like = args[1] if args[1:] and isinstance(args[1], Tensor) else None
            stays = is_there(tensor if like is None else like)
            there = stays if device is None or like is not None else device.type == "cuda"
        result = tensor.to(dtype or tensor.dtype, copy=there != is_there(tensor))
        return marked(result) if there else result
