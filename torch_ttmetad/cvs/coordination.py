"""The coordination number."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, abridged, positive_number, whole_number
from ..geometry.periodic import minimum_image, reduced_lattice
from ..limits import MAX_COORDINATION_PAIRS
from .base import Bounds
from .neighbours import NeighbourCV

_NEGLIGIBLE_CONTACT = 0.01


def _geometric_sum(ratio: Tensor, terms: int) -> Tensor:
    total = torch.ones_like(ratio)
    for _ in range(terms - 1):
        total = 1 + ratio * total
    return total


def rational_switch(squares: Tensor, n: int, m: int) -> Tensor:
    """(1 - x^n) / (1 - x^m) from the squares of x, with the common root at x = 1 divided out."""
    if m == 2 * n and n % 2 == 0:
        return 1 / (1 + squares ** (n // 2))
    # Beyond 1 it is x^(n - m) times its value at 1 / x, and no power overflows.
    is_far = squares > 1
    x = torch.where(is_far, 1 / squares.clamp(min=1), squares).clamp(min=1e-30).sqrt()
    near = _geometric_sum(x, n) / _geometric_sum(x, m)
    return torch.where(is_far, near * x ** (m - n), near)


class Coordination(NeighbourCV):
    """A smooth count of pairs: the sum of (1 - (r / r0)^n) / (1 - (r / r0)^m), a plain number.

    Args:
        name: Text without spaces or "#".
        atoms: Indices from 0.
        neighbours: Indices from 0, with which `atoms` are paired. By default the pairs lie within
            `atoms`, each once.
        r0: The switching distance, in the positions' unit. A pair there counts n / m.
        power: n, from 2 to 24.
        denominator_power: m, above n and up to 48. By default 2 n, which makes a pair count
            1 / (1 + (r / r0)^n).
        cutoff: At least `r0`, in the same unit. The function is shifted and stretched to reach
            zero here, and every periodic image within it counts. Without one, every pair counts,
            in its nearest image.
        mean: Give the mean number of neighbours of one of `atoms` in place of the sum.
        bounds: `(lower, upper)`, needed if it is biased.

    Examples:
        Three neighbours at `r0` count a half each:

        >>> import torch
        >>> from torch_ttmetad import Coordination
        >>> positions = torch.tensor([[0.0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2]])
        >>> Coordination("contacts", [0], [1, 2, 3], r0=2.0)(positions)
        tensor([1.5000])
    """

    kind = "coordination"
    config_keys = {
        "neighbours": "atoms",
        "r0": "length",
        "power": "plain",
        "denominator_power": "plain",
        "cutoff": "length",
        "mean": "flag",
    }

    def __init__(
        self,
        name: str,
        atoms: Sequence[int],
        neighbours: Sequence[int] | None = None,
        *,
        r0: float,
        power: int = 6,
        denominator_power: int | None = None,
        cutoff: float | None = None,
        mean: bool = False,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(name, atoms, neighbours, cutoff, bounds)
        self.r0 = positive_number(r0, f"CV '{name}': r0")
        self.power = whole_number(power, f"CV '{name}': power", 2, 24)
        self.denominator_power = whole_number(
            2 * self.power if denominator_power is None else denominator_power,
            f"CV '{name}': denominator_power",
            self.power + 1,
            48,
        )
        if not isinstance(mean, bool):
            found = abridged(repr(mean))
            raise InputError(f"CV '{name}': mean: expected true or false, found {found}")
        self.mean = mean
        self.switch_at_cutoff = 0.0
        if self.cutoff is None:
            self._check_pair_count()
        elif self.cutoff < self.r0:
            raise InputError(
                f"CV '{name}': cutoff: expected r0 = {self.r0:g} or more, found {self.cutoff:g}"
            )
        else:
            self.switch_at_cutoff = self._switch_at(self.cutoff)

    def __setstate__(self, state: dict[str, Any]) -> None:
        as_released = {"cutoff": None, "mean": False, "switch_at_cutoff": 0.0}
        super().__setstate__(as_released | {"denominator_power": 2 * state["power"]} | state)

    def _check_pair_count(self) -> None:
        atoms = self.atom_indices.tolist()
        centres, others = set(atoms[: self.split]), set(atoms[self.split :])
        between = len(centres) * len(others) - len(centres & others)
        pairs = math.comb(self.split, 2) if self.within else between
        if pairs > MAX_COORDINATION_PAIRS:
            raise InputError(
                f"CV '{self.name}': found {pairs:,} pairs, but the limit without a cutoff is "
                f"{MAX_COORDINATION_PAIRS:,}; give a cutoff"
            )

    def _switch_at(self, distance: float) -> float:
        square = torch.tensor(distance / self.r0, dtype=torch.float64, device="cpu").square()
        return float(rational_switch(square, self.power, self.denominator_power))

    def pair_share(self) -> float:
        """What a pair in full contact adds to the value."""
        return (2.0 if self.within else 1.0) / self.split if self.mean else 1.0

    def _contacts(self, vectors: Tensor) -> Tensor:
        scaled = vectors / self.r0
        switch = rational_switch((scaled * scaled).sum(-1), self.power, self.denominator_power)
        return (switch - self.switch_at_cutoff) * (self.pair_share() / (1 - self.switch_at_cutoff))

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        cutoff = self.cutoff
        if cutoff is not None:
            return self.measure_within(cutoff, points, box)
        if self.within:
            pairs = torch.triu_indices(self.split, self.split, 1, device=points.device)
            vectors = points.index_select(-2, pairs[0]) - points.index_select(-2, pairs[1])
            return self._contacts(minimum_image(vectors, box)).sum(-1, keepdim=True)
        vectors = points[..., : self.split, None, :] - points[..., None, self.split :, :]
        is_distinct = self.atom_indices[: self.split, None] != self.atom_indices[self.split :]
        contacts = self._contacts(minimum_image(vectors.flatten(-3, -2), box))
        return (contacts * is_distinct.flatten()).sum(-1, keepdim=True)

    def measure_bonds(self, bonds: Tensor, centres: Tensor, frames: int) -> Tensor:
        # Atom by atom first, since float32 cannot add a million contacts one at a time.
        by_atom = bonds.new_zeros(frames * self.split).index_add(0, centres, self._contacts(bonds))
        return by_atom.reshape(frames, -1).sum(-1) * (0.5 if self.within else 1.0)

    def doubts(self, points: Tensor, box: Tensor) -> Iterator[str]:
        yield from super().doubts(points, box)
        lengths = reduced_lattice(box).norm(dim=-1)
        if self.cutoff is None and lengths.any():
            half = float(lengths[lengths > 0].min()) / 2
            if (contact := self._switch_at(half)) > _NEGLIGIBLE_CONTACT:
                yield (
                    f"it counts only the nearest image of each atom, but one half a box ({half:.3g}"
                    f") away still counts {contact:.2g}, so the value depends on the size of the "
                    "box; give a cutoff, within which every image counts"
                )

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments() | {"r0": self.r0, "power": self.power}
        # Left out at their defaults, so that runs stored without them compare equal.
        if self.denominator_power != 2 * self.power:
            arguments["denominator_power"] = self.denominator_power
        if self.cutoff is not None:
            arguments["cutoff"] = self.cutoff
        return arguments | ({"mean": True} if self.mean else {})
