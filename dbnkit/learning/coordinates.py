"""A network's degrees of freedom: how many there are, and all of them as one vector."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter

from dbnkit.cpds.base import CPD
from dbnkit.cpds.parameters.constrained import Constrained
from dbnkit.cpds.parameters.frozen import frozen_mask
from dbnkit.cpds.parametrised import Parametrised
from dbnkit.learning.em import parts
from dbnkit.network.dbn import DBN


class Block(NamedTuple):
    """A tensor that learning moves, with a mask of the entries that serve as coordinates.

    A user's plain parameter is not `declared`. A shared one goes with the first CPD that holds it.
    """

    cpd: CPD
    tensor: Parameter
    mask: Tensor
    declared: Constrained | None


def blocks(net: DBN) -> list[Block]:
    """Each learnable tensor, once."""
    frozen: dict[Tensor, Tensor] = {}
    for owner in (module for module in net.modules() if isinstance(module, Parametrised)):
        for path, plain in owner.plain_parameters().items():
            frozen[plain] = frozen_mask(owner, path) | frozen.get(plain, False)
    declared = {module.raw: module for module in net.modules() if isinstance(module, Constrained)}
    found: dict[Tensor, Block] = {}
    for cpd in parts(net):
        for tensor in cpd.own_parameters():
            mask = declared[tensor].coordinates if tensor in declared else ~frozen[tensor]
            found.setdefault(tensor, Block(cpd, tensor, mask, declared.get(tensor)))
    return list(found.values())


def free_parameters(net: DBN) -> int:
    """The degrees of freedom: what is frozen counts for nothing, and what is tied once."""
    counts = (each.declared.free if each.declared else int(each.mask.sum()) for each in blocks(net))
    return sum(counts) - sum(cpd.redundant() for cpd in parts(net))


class Coordinates:
    """The P free entries of a network's raw parameters, as a vector on the host. They may be
    limited to those of some `cpds`."""

    def __init__(self, net: DBN, cpds: list[CPD] | None = None) -> None:
        self.blocks = [b for b in blocks(net) if b.mask.any() and (cpds is None or b.cpd in cpds)]
        self.tensors = [block.tensor for block in self.blocks]
        self.sizes = [int(block.mask.sum()) for block in self.blocks]
        self.origin = self.gather(self.tensors).double()

    def __len__(self) -> int:
        return sum(self.sizes)

    def gather(self, tensors: Iterable[Tensor | float | None]) -> Tensor:
        """`[P]`, from a tensor or a number for each block. None stands for 0."""
        found = [torch.zeros(0, dtype=torch.float64, device="cpu")]
        for block, each in zip(self.blocks, tensors, strict=True):
            full = torch.as_tensor(0.0 if each is None else each, device=block.mask.device)
            found.append(full.detach().expand(block.mask.shape)[block.mask].cpu())
        return torch.cat(found)

    def slope(self, value: Tensor, keep_graph: bool = False) -> Tensor:
        """`[P]`: the gradient of a number that was computed from the parameters."""
        if not (value.requires_grad and self.tensors):
            return torch.zeros_like(self.origin)
        slopes = torch.autograd.grad(value, self.tensors, None, keep_graph, allow_unused=True)
        return self.gather(slopes)

    @torch.no_grad()
    def move(self, step: Tensor) -> None:
        """Set the parameters to where they were at first, plus `step`."""
        for block, part in zip(self.blocks, (self.origin + step).split(self.sizes), strict=True):
            block.tensor[block.mask] = part.to(block.tensor)

    @torch.no_grad()
    def natural_basis(self, held: Tensor) -> Tensor:
        """`[P, P]`: column i is a step of one natural unit in coordinate i. Those in the mask
        `held` neither move nor follow any other. For a plain parameter the unit is just 1."""
        basis, column = self.origin.new_ones(len(self)).diag(), 0
        for cpd, tensor, mask, declared in self.blocks:
            for index in mask.nonzero().tolist():
                if declared:
                    step = torch.zeros_like(tensor)
                    step[tuple(index)] = 1.0
                    changes = {p.raw: x for p, x in cpd.natural_step(declared, step).items()}
                    basis[:, column] = self.gather(map(changes.get, self.tensors))
                column += 1
        return torch.where(held[:, None] | held, basis.diag().diag(), basis)
