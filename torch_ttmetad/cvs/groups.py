"""CVs of whole groups of atoms."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, positive_number, whole_number
from ..limits import MAX_COORDINATION_PAIRS
from .base import Bounds, CollectiveVariable, atom_list, make_axis
from .periodic import cofactors, make_whole, minimum_image
from .sites import Centre, checked_centre


class Coordination(CollectiveVariable):
    """The sum of 1 / (1 + (r / r0)^power) over pairs of distinct atoms.

    Pairs join `atoms` with `neighbours`, or, without those, lie within `atoms`, each once.
    """

    kind = "coordination"
    pair_weights: Tensor

    def __init__(
        self,
        name: str,
        atoms: Sequence[int],
        neighbours: Sequence[int] | None = None,
        *,
        r0: float,
        power: int = 6,
        bounds: Bounds = None,
    ) -> None:
        first = atom_list(atoms, name, 2 if neighbours is None else 1)
        second = first if neighbours is None else atom_list(neighbours, name)
        if len(first) * len(second) > MAX_COORDINATION_PAIRS:
            raise InputError(
                f"CV '{name}': found {len(first) * len(second):,} pairs, "
                f"but the limit is {MAX_COORDINATION_PAIRS:,}"
            )
        super().__init__([make_axis(name, bounds)], first + second)
        self.r0 = positive_number(r0, f"CV '{name}': r0")
        self.power = whole_number(power, f"CV '{name}': power", 2, 24)
        if self.power % 2:
            raise InputError(f"CV '{name}': power: expected an even number, found {power}")
        self.split = len(first)
        self.within = neighbours is None
        distinct = torch.tensor(first)[:, None] != torch.tensor(second)
        self.constant("pair_weights", distinct.flatten() * (0.5 if self.within else 1.0))

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        pairs = points[..., : self.split, None, :] - points[..., None, self.split :, :]
        scaled = minimum_image(pairs.flatten(-3, -2), box) / self.r0
        contacts = 1 / (1 + (scaled * scaled).sum(-1) ** (self.power // 2))
        return (contacts * self.pair_weights.to(points.dtype)).sum(-1, keepdim=True)

    def arguments(self) -> dict[str, Any]:
        atoms = self.atom_indices.tolist()
        return super().arguments() | {
            "atoms": atoms[: self.split],
            "neighbours": None if self.within else atoms[self.split :],
            "r0": self.r0,
            "power": self.power,
        }


class ShapeCV(CollectiveVariable):
    """A length that describes a group about its centre, made whole in the order of its atoms."""

    shares: Tensor  # (atoms, 1), summing to 1

    def __init__(self, name: str, atoms: Any, bounds: Bounds, least: int) -> None:
        indices, weights = checked_centre(atoms, name, least)
        super().__init__([make_axis(name, bounds, False, "length")], indices)
        self.group = {"atoms": indices, "weights": weights}
        self.constant("shares", [[weight / sum(weights)] for weight in weights])

    def centred(self, points: Tensor, box: Tensor | None) -> Tensor:
        whole = make_whole(points, box)
        return whole - (self.shares.to(points.dtype) * whole).sum(-2, keepdim=True)

    def mean_square(self, centred: Tensor) -> Tensor:
        return (self.shares.to(centred.dtype) * centred * centred).sum([-2, -1])

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"atoms": self.group}


class Gyration(ShapeCV):
    """The radius of gyration."""

    kind = "gyration"

    def __init__(self, name: str, atoms: Sequence[int] | Centre, bounds: Bounds = None) -> None:
        super().__init__(name, atoms, bounds, least=2)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        return self.mean_square(self.centred(points, box)).sqrt().unsqueeze(-1)


def _newton_step(overlap: Tensor, norm: Tensor, determinant: Tensor, minors: Tensor) -> Tensor:
    excess = overlap * overlap - norm
    value = excess * excess - 8 * overlap * determinant - 4 * minors
    return overlap - value / (4 * overlap * excess - 8 * determinant).clamp(min=1e-30)


def best_overlap(covariance: Tensor) -> Tensor:
    """The largest trace of rotation @ covariance.

    It is the largest root of a quartic (Theobald's QCP). Unlike an SVD, Newton's method
    has finite derivatives for symmetric molecules and never waits for a GPU.
    """
    cofactor = cofactors(covariance)
    norm = (covariance * covariance).sum([-2, -1])
    minors = (cofactor * cofactor).sum([-2, -1])
    determinant = (cofactor * covariance).sum([-2, -1]) / 3
    overlap = (norm + 2 * (3 * minors).sqrt()).sqrt().detach()  # never below the root
    for _ in range(14):
        overlap = _newton_step(overlap, norm.detach(), determinant.detach(), minors.detach())
    # Two steps from the root give the exact first and second derivatives.
    for _ in range(2):
        overlap = _newton_step(overlap, norm, determinant, minors)
    return overlap


class RMSD(ShapeCV):
    """The root-mean-square deviation from `reference`, (atoms, 3), after the best alignment."""

    kind = "rmsd"
    reference: Tensor

    def __init__(
        self, name: str, atoms: Sequence[int] | Centre, reference: Any, bounds: Bounds = None
    ) -> None:
        super().__init__(name, atoms, bounds, least=3)
        expected = (
            f"CV '{name}': reference: expected finite numbers of shape ({len(self.shares)}, 3)"
        )
        try:
            given = torch.as_tensor(reference, dtype=torch.float64).detach().cpu()
        except (TypeError, ValueError):
            raise InputError(f"{expected}, found {reference!r:.60}") from None
        if given.shape != (len(self.shares), 3) or not given.isfinite().all():
            raise InputError(f"{expected}, found shape {tuple(given.shape)}")
        self.given_reference = given.tolist()
        self.constant("reference", self.centred(given, None))
        if torch.linalg.matrix_rank(self.reference, rtol=1e-4) < 2:
            raise InputError(f"CV '{name}': reference: atoms on one line have no unique alignment")

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        centred, reference = self.centred(points, box), self.reference.to(points.dtype)
        covariance = centred.transpose(-1, -2) @ (self.shares.to(points.dtype) * reference)
        total = self.mean_square(centred) + self.mean_square(reference)
        # The floor keeps the force finite on the reference itself.
        square = torch.maximum(total - 2 * best_overlap(covariance), 1e-14 * total.detach())
        return square.sqrt().unsqueeze(-1)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"reference": self.given_reference}
