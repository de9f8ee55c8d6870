"""CVs of a few sites, each an atom or the centre of a group."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, positive_number
from .base import Axis, Bounds, CollectiveVariable, atom_list, make_axis
from .periodic import inverse_lattice, make_whole, minimum_image


@dataclass(frozen=True)
class Centre:
    """The centre of a group of atoms: geometric, or by `weights` such as their masses."""

    atoms: Sequence[int]
    weights: Sequence[float] | None = None


Site = int | Sequence[int] | Centre


def checked_centre(site: Any, name: str, least: int = 1) -> tuple[list[int], list[float]]:
    """A site's atoms and their weights."""
    centre = site if isinstance(site, Centre) else Centre(site)
    atoms = atom_list(centre.atoms, name, least)
    given = [1.0] * len(atoms) if centre.weights is None else centre.weights
    weights = [positive_number(weight, f"CV '{name}': weights") for weight in given]
    if len(weights) != len(atoms):
        raise InputError(f"CV '{name}': expected {len(atoms)} weights, found {len(weights)}")
    return atoms, weights


class SiteCV(CollectiveVariable):
    shares: Tensor  # (sites, atoms): each row sums to 1

    def __init__(self, axis: Axis, sites: Any, count: int) -> None:
        given = list(sites) if isinstance(sites, Iterable) else [sites]
        if len(given) != count:
            raise InputError(
                f"CV '{axis.name}': expected {count} atoms or groups, found {len(given)}"
            )
        centres = [checked_centre(site, axis.name) for site in given]
        groups = [sorted(atoms) for atoms, _ in centres]
        for k, group in enumerate(groups):
            if group in groups[:k]:
                what = f"atom index {group[0]}" if len(group) == 1 else "a group"
                raise InputError(f"CV '{axis.name}': {what} is repeated")
        super().__init__([axis], [atom for atoms, _ in centres for atom in atoms])
        self.sites = [{"atoms": atoms, "weights": weights} for atoms, weights in centres]
        self.has_groups = len(self.atom_indices) > count
        rows = [torch.tensor(weights, dtype=torch.float64) for _, weights in centres]
        self.constant("shares", torch.block_diag(*(row / row.sum() for row in rows)))

    def centres(self, points: Tensor, box: Tensor | None) -> Tensor:
        if self.has_groups:
            return self.shares.to(points.dtype) @ make_whole(points, box)
        return points

    def links(self, points: Tensor, box: Tensor | None) -> Tensor:
        """The vector from each site to the next."""
        centres = self.centres(points, box)
        return minimum_image(centres[..., 1:, :] - centres[..., :-1, :], box)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"atoms": self.sites}


class Dihedral(SiteCV):
    """The torsion of four sites, in radians in (-pi, pi], with the IUPAC sign."""

    kind = "dihedral"

    def __init__(self, name: str, atoms: Sequence[Site]) -> None:
        super().__init__(make_axis(name, (-math.pi, math.pi), True, "angle"), atoms, 4)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        first, middle, last = self.links(points, box).unbind(-2)
        near, far = torch.linalg.cross(first, middle), torch.linalg.cross(middle, last)
        sine = torch.linalg.vector_norm(middle, dim=-1) * (first * far).sum(-1)
        return torch.atan2(sine, (near * far).sum(-1)).unsqueeze(-1)

    def arguments(self) -> dict[str, Any]:
        return {"name": self.name, "atoms": self.sites}


class Angle(SiteCV):
    """The angle at the second of three sites, in radians."""

    kind = "angle"

    def __init__(self, name: str, atoms: Sequence[Site], bounds: Bounds = None) -> None:
        axis = make_axis(name, (0.0, math.pi) if bounds is None else bounds, False, "angle")
        if axis.upper > 2 * math.pi:
            raise InputError(f"CV '{name}': bounds: expected radians, found up to {axis.upper:g}")
        super().__init__(axis, atoms, 3)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        inward, outward = self.links(points, box).unbind(-2)
        sine = torch.linalg.vector_norm(torch.linalg.cross(inward, outward), dim=-1)
        return torch.atan2(sine, -(inward * outward).sum(-1)).unsqueeze(-1)


class Distance(SiteCV):
    """The distance between two sites, by the minimum image."""

    kind = "distance"

    def __init__(self, name: str, atoms: Sequence[Site], bounds: Bounds = None) -> None:
        super().__init__(make_axis(name, bounds, False, "length"), atoms, 2)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        return torch.linalg.vector_norm(self.links(points, box), dim=-1)


class Position(SiteCV):
    """One Cartesian component of a site.

    In a periodic box it is that of the image nearest the middle of the bounds (or the origin,
    without bounds), so it does not jump when the engine wraps the atoms.
    """

    kind = "position"
    middle: Tensor

    def __init__(
        self, name: str, atoms: Site, component: str, bounds: Bounds = None, periodic: bool = False
    ) -> None:
        if str(component).lower() not in ("x", "y", "z"):
            raise InputError(f"CV '{name}': component: expected x, y or z, found {component!r}")
        axis = make_axis(name, bounds, periodic, "length")
        super().__init__(axis, [atoms], 1)
        self.component = "xyz".index(component.lower())
        middle = [0.0, 0.0, 0.0]
        middle[self.component] = 0.0 if bounds is None else (axis.lower + axis.upper) / 2
        self.constant("middle", middle)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        centre = self.centres(points, box)
        if box is not None:
            offset = centre.detach() - self.middle.to(points.dtype)
            centre = centre - torch.round(offset @ inverse_lattice(box.detach())) @ box
        return centre[..., self.component]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "atoms": self.sites[0],
            "component": "xyz"[self.component],
            "periodic": self.axes[0].periodic,
        }
