"""What the CVs that sum over an atom's neighbours have in common."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, positive_number
from ..geometry.pair_search import neighbour_vectors
from ..geometry.shortcuts import is_scripting, unused
from ..limits import MAX_NEIGHBOUR_PAIRS
from .base import Bounds, CollectiveVariable, atom_list, make_axis


@unused
def _refuse_torch_export(name: str) -> None:
    if torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling():
        raise InputError(f"CV '{name}' has a cutoff, so its pairs vary; export it as a .pt file")


class NeighbourCV(CollectiveVariable):
    """Its first `split` atoms are the centres. The rest are their neighbours, unless `within`."""

    def __init__(
        self,
        name: str,
        atoms: Sequence[int],
        neighbours: Sequence[int] | None,
        cutoff: float | None,
        bounds: Bounds,
    ) -> None:
        # With a cutoff, a lone atom has its own images for neighbours.
        centres = atom_list(atoms, name, 2 if neighbours is None and cutoff is None else 1)
        others = [] if neighbours is None else atom_list(neighbours, name)
        super().__init__([make_axis(name, bounds)], centres + others)
        self.split, self.within = len(centres), neighbours is None
        self.cutoff = None if cutoff is None else positive_number(cutoff, f"CV '{name}': cutoff")

    def measure_bonds(self, bonds: Tensor, centres: Tensor, frames: int) -> Tensor:
        """Vectors (n, 3) from their `centres` (n), counted through all frames -> (frames)."""
        raise NotImplementedError

    def measure_within(self, cutoff: float, points: Tensor, box: Tensor | None) -> Tensor:
        """`measure`, from the bonds within the cutoff."""
        if not is_scripting():
            _refuse_torch_export(self.name)
        lattice = points.new_zeros(3, 3) if box is None else box
        # A search would pass over what is not finite, which must reach the value.
        zeros = 0 * (points.sum([-2, -1]) + lattice.sum([-2, -1]))
        if zeros.is_meta or zeros.numel() == 0:
            return zeros.unsqueeze(-1)
        batch, count = list(zeros.shape), points.shape[-2]
        bonds, centres = neighbour_vectors(
            points.expand(batch + [count, 3]).reshape(-1, count, 3),  # noqa: RUF005
            lattice.expand(batch + [3, 3]).reshape(-1, 3, 3),  # noqa: RUF005
            self.atom_indices,
            self.split,
            0 if self.within else self.split,
            cutoff,
        )
        values = self.measure_bonds(bonds, centres, zeros.numel())
        return (zeros + values.reshape(batch)).unsqueeze(-1)

    def doubts(self, points: Tensor, box: Tensor) -> Iterator[str]:
        yield from super().doubts(points, box)
        if self.cutoff is None or not box.any(-1).all():
            return
        others = self.split / 2 if self.within else len(points) - self.split
        pairs = self.split * others * 4 / 3 * math.pi * self.cutoff**3 / abs(float(torch.det(box)))
        if pairs > MAX_NEIGHBOUR_PAIRS:
            raise InputError(
                f"CV '{self.name}': cutoff: {self.cutoff:g} takes in about {pairs:.1e} pairs in "
                f"this box, but the limit is {MAX_NEIGHBOUR_PAIRS:,}; check its unit"
            )

    def arguments(self) -> dict[str, Any]:
        atoms = self.atom_indices.tolist()
        return super().arguments() | {
            "atoms": atoms[: self.split],
            "neighbours": None if self.within else atoms[self.split :],
        }
