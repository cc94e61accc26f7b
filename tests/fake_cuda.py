"""Fake CUDA tensors, also on a build of torch without CUDA."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only


def _moved(tree, device):
    return tree_map_only(torch.Tensor, lambda t: torch.ops.aten._to_copy(t, device=device), tree)


class _WithoutDeviceGuard(TorchFunctionMode):
    """Indexing and a few other Python bindings switch the current device, which such a build
    cannot do. They are run on the host instead, and their result is sent back."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        try:
            return function(*args, **(kwargs or {}))
        except RuntimeError as error:
            if "not linked with support for cuda" not in str(error):
                raise
        if function is torch.Tensor.to:
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **(kwargs or {}))
            return torch.ops.aten._to_copy(args[0], device=device or args[0].device, dtype=dtype)
        tensors = [each for each in tree_leaves(args) if isinstance(each, torch.Tensor)]
        assert all(each.is_cuda for each in tensors), f"{function} mixes devices"
        return _moved(function(*_moved(args, "cpu"), **(kwargs or {})), "cuda")


@contextmanager
def fake_cuda():
    with (
        FakeTensorMode(allow_non_fake_inputs=True),
        _WithoutDeviceGuard(),
        torch.no_grad(),
        mock.patch("torch.utils.swap_tensors"),  # a shared parameter has been moved already
    ):
        yield
