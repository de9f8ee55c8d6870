"""A site's absolute position, in any cell."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..geometry.images import Anchor, whole_by_anchor
from ..geometry.periodic import inverse_lattice, is_rectangular, rectangular_cells
from ..geometry.shortcuts import is_scripting, surely_all, unused
from .base import Bounds, make_axis
from .sites import Site, SiteCV, component_index


class Position(SiteCV):
    """One Cartesian component of a site, in the positions' unit.

    In a periodic box it is that of the image nearest the middle of the bounds (or 0, without
    bounds), so it does not jump when the engine wraps the atoms. Where other cell vectors lean
    along the component, the image lies in the cell centred on the site's anchor.

    Args:
        name: Text without spaces or "#".
        atoms: One site: an index from 0, a list of them, or a `Centre`.
        component: "x", "y" or "z".
        bounds: `(lower, upper)` in that unit, needed if it is biased.
        periodic: Whether the bounds are a period.

    Examples:
        An atom that was wrapped to z = 9 in a box of 10 is at -1:

        >>> import torch
        >>> from torch_ttmetad import Position
        >>> height = Position("z", 0, "z", bounds=(-3, 3))
        >>> height(torch.tensor([[0.0, 0.0, 9.0]]), box=torch.full((3,), 10.0))
        tensor([-1.])
    """

    __module__ = SiteCV.__module__  # where stored modules look for it
    kind = "position"
    quantity = "length"
    config_keys = {"component": "text"}
    middle: Tensor  # of the cell that holds the image

    def __init__(
        self, name: str, atoms: Site, component: str, bounds: Bounds = None, periodic: bool = False
    ) -> None:
        super().__init__(make_axis(name, bounds, periodic, "length"), [atoms], 1)
        self.component = component_index(component, name)
        self.constant("middle", [0.0, 0.0, 0.0])
        self.set_anchor(None)

    def set_anchor(self, anchor: Anchor | None) -> None:
        super().set_anchor(anchor)
        axis = self.axes[0]
        is_bounded = math.isfinite(axis.span)
        self.midpoint = (axis.lower + axis.upper) / 2 if is_bounded else 0.0
        self.half_span = axis.span / 2 if is_bounded else 0.0
        unanchored = [self.midpoint * (k == self.component) for k in range(3)]
        self.middle = self.middle.new_tensor((anchor or {}).get("point", unanchored))

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        centre = self.centres(points, box)
        if box is None:
            return centre[..., self.component]
        offset = centre.detach() - self.middle.to(points.dtype)
        if is_rectangular(box):
            value = (centre - rectangular_cells(offset, box) @ box)[..., self.component]
            if surely_all((value - self.midpoint).abs() <= self.half_span):
                return value
            period = box[..., self.component, self.component].abs().unsqueeze(-1)
        else:
            inverse = inverse_lattice(box.detach())
            fractions = offset @ inverse
            cells = torch.round(fractions)
            value = (centre - cells @ box)[..., self.component]
            period = self.own_period(box, inverse)
            if not self.is_anchored and not is_scripting():
                self._warn_near_a_face(fractions - cells, box)
        excess = value.detach() - self.midpoint
        turns = torch.round(excess / period.detach())
        return value - period * turns.masked_fill(
            (period == 0) | (excess.abs() <= self.half_span), 0
        )

    def own_period(self, box: Tensor, inverse: Tensor) -> Tensor:
        """(..., 1): the component of the cell vector that the axis runs along, or 0 if none."""
        column = box[..., self.component]
        is_own = (column.detach() * inverse[..., self.component, :] - 1).abs() < 0.05
        return (column.abs() * is_own).max(-1, keepdim=True)[0]

    def _jumps(self, shifts: Tensor, box: Tensor) -> Tensor:
        """Whether each lattice vector changes the value otherwise than by a period."""
        axis, steps = self.axes[0], shifts[..., self.component]
        period = self.own_period(box, inverse_lattice(box))
        period = torch.full_like(period, axis.span) if axis.periodic else period
        rest = steps - period * torch.round(steps / period).masked_fill(period == 0, 0)
        return rest.abs() > 1e-3 * box.norm(dim=-1).amax(-1, keepdim=True)

    @unused
    def _warn_near_a_face(self, fractions: Tensor, box: Tensor) -> None:
        near = fractions[..., 0, :].abs() > 0.45
        if surely_all(~near):
            return
        if surely_all((near & self._jumps(box.detach(), box.detach())).any()):
            warn(
                f"CV '{self.name}' jumps half a cell from the origin, where its site is, as the "
                "cell is tilted; first call its anchor_images(positions, box)"
            )

    def find_anchor(self, points: Tensor, box: Tensor) -> Anchor:
        anchor = super().find_anchor(points, box)
        shares, axis = self.shares.cpu().double(), self.axes[0]
        start = (shares @ whole_by_anchor(points, box, anchor))[0]
        inverse = inverse_lattice(box)
        is_far = ((start @ inverse - 0.3).abs() > 0.8)[box.any(-1)].any()
        if is_far and not axis.lower <= start[self.component] <= axis.upper:
            # Neither in a cell at the origin nor where the bounds are: not the image meant.
            start = start - torch.round((start - self.middle.cpu()) @ inverse) @ box
        if not self._jumps(box, box).any():
            start[self.component] = self.midpoint
        return anchor | {"point": start.tolist()}

    def image_vectors(self, points: Tensor, box: Tensor) -> Tensor:
        offset = self.centres(points, box) - self.middle
        image = offset - torch.round(offset @ inverse_lattice(box)) @ box
        return torch.cat([super().image_vectors(points, box), image])

    def is_moved_by(self, shifts: Tensor, box: Tensor) -> bool:
        return bool(shifts[:, self.component].abs().max() > 1e-3 * box.norm(dim=-1).max())

    def has_jumped(self, shifts: Tensor, box: Tensor) -> bool:
        within_group = self.has_groups and self.is_moved_by(shifts[:-1], box)
        # Wrapping is a jump too where it happens inside the bounds, and so unseen by their check.
        step = abs(float(shifts[-1, self.component]))
        wraps = not self.axes[0].periodic and 0.01 * self.half_span < step < 2.02 * self.half_span
        return within_group or wraps or bool(self._jumps(shifts[-1:], box).any())

    def doubts(self, points: Tensor, box: Tensor) -> Iterator[str]:
        yield from super().doubts(points, box)
        period = float(self.own_period(box, inverse_lattice(box)))
        sweeps_cell = self.axes[0].periodic or 2 * self.half_span > 0.99 * period > 0
        if sweeps_cell and self._jumps(box, box).any():
            yield (
                f"a cell vector has a part along {'xyz'[self.component]} that is no period of "
                "the CV, so it will jump if the site moves half a cell along that vector"
            )

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "atoms": self.sites[0],
            "component": "xyz"[self.component],
            "periodic": self.axes[0].periodic,
        }
