"""CVs of a few sites, each an atom or the centre of a group."""

import importlib
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, positive_number
from ..geometry.periodic import minimum_image
from .base import Axis, Bounds, CollectiveVariable, atom_list, make_axis


@dataclass(frozen=True)
class Centre:
    """The centre of a group, for use in place of an atom: geometric, or weighted as by masses.

    Args:
        atoms: Distinct indices, from 0.
        weights: A positive number for each, in any unit; by default all are equal.

    Examples:
        Masses of 3 and 1, at x = 0 and 4, have their centre at 1:

        >>> import torch
        >>> from torch_ttmetad import Centre, Position
        >>> x = Position("x", Centre([0, 1], weights=[3, 1]), "x")
        >>> x(torch.tensor([[0.0, 0, 0], [4, 0, 0]]))
        tensor([1.])
    """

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


def component_index(component: Any, name: str) -> int:
    if str(component).lower() not in ("x", "y", "z"):
        raise InputError(f"CV '{name}': component: expected x, y or z, found {component!r}")
    return "xyz".index(component.lower())


class SiteCV(CollectiveVariable):
    """A function of `count` sites. Each is an index, a list of indices, or a `Centre`."""

    takes_centres = True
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
        self.sites: list[dict[str, Any]] = [
            {"atoms": atoms, "weights": weights} for atoms, weights in centres
        ]
        self.has_groups = len(self.atom_indices) > count
        rows = [torch.tensor(weights, dtype=torch.float64) for _, weights in centres]
        self.constant("shares", torch.block_diag(*(row / row.sum() for row in rows)))

    def centres(self, points: Tensor, box: Tensor | None) -> Tensor:
        """(..., sites, 3), each in any periodic image."""
        if self.has_groups:
            return self.shares.to(points.dtype) @ self.made_whole(points, box)
        return points

    def links(self, points: Tensor, box: Tensor | None) -> Tensor:
        """(..., sites - 1, 3): the shortest vector from each site to the next."""
        centres = self.centres(points, box)
        return minimum_image(centres[..., 1:, :] - centres[..., :-1, :], box)

    def whole_groups(self) -> list[range]:
        ends = itertools.accumulate((len(site["atoms"]) for site in self.sites), initial=0)
        return [range(*pair) for pair in itertools.pairwise(ends)]

    def image_vectors(self, points: Tensor, box: Tensor) -> Tensor:
        within = super().image_vectors(points, box)
        # A distance is continuous where its image changes; an angle is not.
        return torch.cat([within, self.links(points, box)]) if len(self.sites) > 2 else within

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"atoms": self.sites}


class Dihedral(SiteCV):
    """The torsion of four sites, in radians from -pi to pi, with the IUPAC sign. It is periodic.

    Args:
        name: Text without spaces or "#".
        atoms: Four sites, each an index from 0, a list of them, or a `Centre`.

    Examples:
        Seen along the middle bond, the last bond is a quarter turn clockwise from the first:

        >>> import torch
        >>> from torch_ttmetad import Dihedral
        >>> positions = torch.tensor([[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]])
        >>> Dihedral("phi", (0, 1, 2, 3))(positions).rad2deg()
        tensor([90.])
    """

    kind = "dihedral"
    quantity = "angle"
    site_count = 4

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
    """The angle at the second of three sites, in radians.

    Args:
        name: Text without spaces or "#".
        atoms: Three sites, each an index from 0, a list of them, or a `Centre`.
        bounds: `(lower, upper)` in radians; by default `(0, pi)`.

    Examples:
        >>> import torch
        >>> from torch_ttmetad import Angle
        >>> positions = torch.tensor([[1.0, 0, 0], [0, 0, 0], [1, 1, 0]])
        >>> Angle("bend", (0, 1, 2))(positions)  # pi / 4
        tensor([0.7854])
    """

    kind = "angle"
    quantity = "angle"
    site_count = 3

    def __init__(self, name: str, atoms: Sequence[Site], bounds: Bounds = None) -> None:
        axis = make_axis(name, (0.0, math.pi) if bounds is None else bounds, False, "angle")
        if axis.upper > 2 * math.pi:
            raise InputError(f"CV '{name}': bounds: expected radians, found up to {axis.upper:g}")
        super().__init__(axis, atoms, 3)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        inward, outward = self.links(points, box).unbind(-2)
        sine = torch.linalg.vector_norm(torch.linalg.cross(inward, outward), dim=-1)
        return torch.atan2(sine, (-inward * outward).sum(-1)).unsqueeze(-1)


class Distance(SiteCV):
    """The distance between two sites, by the minimum image, in the positions' unit.

    Args:
        name: Text without spaces or "#".
        atoms: Two sites, each an index from 0, a list of them, or a `Centre`.
        bounds: `(lower, upper)` in that unit, needed if it is biased.

    Examples:
        >>> import torch
        >>> from torch_ttmetad import Distance
        >>> d, positions = Distance("d", (0, 1)), torch.tensor([[1.0, 0, 0], [9, 0, 0]])
        >>> d(positions), d(positions, box=torch.full((3,), 10.0))
        (tensor([8.]), tensor([2.]))
    """

    kind = "distance"
    quantity = "length"
    site_count = 2

    def __init__(self, name: str, atoms: Sequence[Site], bounds: Bounds = None) -> None:
        super().__init__(make_axis(name, bounds, False, "length"), atoms, 2)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        return torch.linalg.vector_norm(self.links(points, box), dim=-1)


def __getattr__(name: str) -> Any:
    """Stored modules look for Position here."""
    if name == "Position":
        return importlib.import_module(".position", __package__).Position
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
