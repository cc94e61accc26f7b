"""Random numbers that a seed settles, whatever other threads do.

dbnkit draws them on the CPU, from a generator that belongs to the call in progress. A user's own
CPD draws from torch's default generator instead, so calls that involve one take turns with it.
"""

from __future__ import annotations

import secrets
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from dbnkit.network.variables import whole_number

_GENERATOR = ContextVar("generator", default=torch.default_generator)
_DEFAULT_IN_USE = threading.RLock()


@contextmanager
def seeded(seed: int | None, net: torch.nn.Module | None = None) -> Iterator[None]:
    """Settle all random numbers within, those of the CPDs of `net` too. None takes fresh entropy.
    Global random state is left as it was."""
    seed = secrets.randbits(63) if seed is None else whole_number(seed, "`seed`", 0, 2**63)
    with ExitStack() as stack:
        source = torch.Generator()
        if net is not None and any(getattr(module, "is_custom", False) for module in net.modules()):
            source, device = torch.default_generator, next(net.buffers()).device
            on_gpu = device.type == "cuda" and torch.cuda.is_available()
            stack.enter_context(default_generator_restored(*[device] * on_gpu))
            if on_gpu:
                torch.cuda.default_generators[device.index].manual_seed(seed)
        stack.callback(_GENERATOR.reset, _GENERATOR.set(source.manual_seed(seed)))
        yield


@contextmanager
def default_generator_restored(*gpus: torch.device) -> Iterator[None]:
    with _DEFAULT_IN_USE, torch.random.fork_rng(devices=gpus):
        yield


def generator() -> torch.Generator:
    """That of the call in progress. Outside `seeded`, it is torch's default one."""
    return _GENERATOR.get()


def uniform(*shape: int) -> Tensor:
    return torch.rand(shape, generator=generator(), dtype=torch.float64, device="cpu")


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=generator(), dtype=torch.float64, device="cpu")


def exponential(*shape: int) -> Tensor:
    empty = torch.empty(shape, dtype=torch.float64, device="cpu")
    return empty.exponential_(generator=generator())


def integers(below: int, *shape: int) -> Tensor:
    return torch.randint(below, shape, generator=generator(), device="cpu")


def permutation(count: int) -> Tensor:
    return torch.randperm(count, generator=generator(), device="cpu")


def invert(weights: Tensor, uniforms: Tensor) -> Tensor:
    """`[...]`: for each of the `uniforms`, an index in proportion to the `[..., states]`."""
    totals = weights.cumsum(-1)
    return (
        (totals <= uniforms[..., None] * totals[..., -1:]).sum(-1).clamp_max(totals.shape[-1] - 1)
    )
