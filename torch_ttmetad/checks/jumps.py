"""Noticing a CV that jumps, which tears the bias and falsifies the free energy.

Two values far apart prove nothing. So the line between their inputs is halved again and again: a
smooth change shrinks with the line, and a jump does not.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cvs.base import Axis, CollectiveVariable
from ..cvs.cell import CellCV
from ..cvs.collection import AtomSubset, has_users_code
from ..cvs.component import DistanceComponent
from ..cvs.graph import names_of, needed_for, sources_of, with_derived
from ..cvs.groups import ShapeCV
from ..cvs.neighbours import NeighbourCV
from ..cvs.sites import Distance
from ..errors import warn
from ..geometry.periodic import is_clear, make_whole, minimum_image, pseudo_inverse

_LONGEST_GAP = 100  # calls between two looks
_LEAST_JUMP = 0.01  # of the CV's range
_HALVINGS = 45
_LINES, _PIECES = 256, 8  # tried before a run
_WITNESSES = 3  # of them must jump, since underflow can fake one
_NEVER_NEGATIVE = (Distance, ShapeCV, NeighbourCV, CellCV)
_HARM = "so free energies along it may be wrong"


def _across_jumps(function: Callable[[Tensor], Tensor], ends: Tensor, axis: Axis) -> Tensor:
    """The values (2, n) on both sides of a jump, for each line on which one is found.

    function: places (lines), from 0 to 1 along each line -> values (lines).
    ends: (2, lines), its values at 0 and 1.
    """
    (below, above), start = ends, torch.zeros_like(ends[0])
    is_torn = axis.shortest(above - below).abs() > _LEAST_JUMP * axis.span
    for halving in range(1, _HALVINGS):
        if not is_torn.any():
            break
        middle = function(start + 0.5**halving)
        first, second = axis.shortest(middle - below).abs(), axis.shortest(above - middle).abs()
        is_later = second > first
        start = torch.where(is_later, start + 0.5**halving, start)
        below, above = torch.where(is_later, middle, below), torch.where(is_later, above, middle)
        is_torn &= torch.maximum(first, second) > _LEAST_JUMP * axis.span
    return torch.stack([below, above])[:, is_torn]


def _warn_of_jump(axis: Axis, sides: Tensor) -> None:
    low, high = sorted(sides[:, 0].tolist())
    cure = "bounds that are its true period" if axis.periodic else "periodic = true for an angle"
    warn(
        f"CV '{axis.name}' jumps between {low:.3g} and {high:.3g}, {_HARM}; "
        f"expected a continuous function, or {cure}"
    )


def warn_of_seams(
    ordered: Sequence[CollectiveVariable], sources: Mapping[str, Tensor], acting: Collection[str]
) -> None:
    """Warn of an `acting` CV of other CVs that jumps: where an input wraps, or by itself."""
    inputs = {name for cv in ordered for name in cv.input_names}
    axes = [axis for cv in ordered for axis in cv.axes]
    derived = [axis for cv in ordered if cv.input_names for axis in cv.axes]
    watched = {axis.name: axis for axis in derived if axis.name in acting}
    for seam in (axis for axis in axes if axis.periodic and axis.name in inputs):
        ends = next(iter(sources.values())).new_tensor([seam.lower, seam.upper])
        below, above = (with_derived({**sources, seam.name: end}, ordered) for end in ends)
        for name, axis in list(watched.items()):
            jump = abs(axis.shortest(float(above[name] - below[name])))
            if jump > 1e-4 * min(axis.span, 10.0):
                del watched[name]
                warn(
                    f"CV '{name}' jumps by {jump:.3g} where '{seam.name}' wraps around, {_HARM}; "
                    f"use the sine and cosine of '{seam.name}', or make it periodic"
                )
    for axis in (axis for axis in watched.values() if math.isfinite(axis.span)):
        sides = torch.zeros(2, 0)
        with suppress(Exception):  # a user's function may refuse inputs that no run would give it
            sides = _jumps_on_random_lines(axis, needed_for([axis.name], ordered), sources)
        if sides.shape[1] >= _WITNESSES:
            _warn_of_jump(axis, sides)


def _jumps_on_random_lines(
    axis: Axis, ordered: Sequence[CollectiveVariable], start: Mapping[str, Tensor]
) -> Tensor:
    """Those within the CV's bounds, with each source within its own or else around its `start`."""
    random, lines = np.random.default_rng(0), {}
    sources = [(cv, own) for cv in ordered if not cv.input_names for own in cv.axes]
    reach = max(1.0, *(abs(float(start[own.name])) for _, own in sources))
    reaches = reach * random.choice([0.2, 1.0, 3.0], _LINES)
    for cv, own in sources:
        if math.isfinite(own.span):
            ends = random.uniform(own.lower, own.upper, (2, _LINES))
        else:
            ends = float(start[own.name]) + reaches * random.normal(size=(2, _LINES))
        ends = abs(ends) if isinstance(cv, _NEVER_NEGATIVE) else ends
        # In short pieces, since a large smooth change can hide a jump.
        stops = torch.as_tensor(
            np.linspace(ends[0], ends[1], _PIECES + 1), device=start[own.name].device
        )
        lines[own.name] = stops[:-1].flatten(), stops[1:].flatten()

    def along(places: Tensor | float) -> Tensor:
        inputs = {name: torch.lerp(*ends, places) for name, ends in lines.items()}
        return with_derived(inputs, ordered)[axis.name]

    sides = _across_jumps(along, torch.stack([along(0.0), along(1.0)]), axis)
    is_inside = (sides - (axis.lower + axis.upper) / 2).abs() < 0.55 * axis.span
    return sides if axis.periodic else sides[:, is_inside.all(0)]


class JumpWatch:
    """Warns, once for each CV, of a jump by a change of image, by a flip, or in a user's code.

    atoms: the sorted indices of the positions that `look` will get.
    acting: the names of the values that the energy takes; by default, all.
    """

    def __init__(
        self,
        cvs: Iterable[CollectiveVariable],
        atoms: np.ndarray,
        acting: Collection[str] | None = None,
    ) -> None:
        cvs = list(cvs)
        acting = names_of(cvs) if acting is None else acting
        self._slots = {
            cv: np.searchsorted(atoms, cv.atom_indices.tolist()) for cv in cvs if cv.whole_groups()
        }
        self._seen: dict[CollectiveVariable, tuple[Any, Tensor]] = {}
        self._flipping = [cv for cv in cvs if cv.is_changed_by_flip()]
        self._last_box = np.zeros((3, 3))
        self._paths = []
        for cv in cvs:
            axes = [axis for axis in cv.axes if axis.name in acting and math.isfinite(axis.span)]
            if axes and any(map(has_users_code, needed_for([cv.name], cvs))):
                self._paths.append(_Path(axes, needed_for([cv.name], cvs), atoms))
        self._calls = self._next_look = self._next_bisection = 0

    def count_skipped(self, calls: int) -> None:
        self._calls += calls

    def look(self, positions: np.ndarray, box: np.ndarray) -> None:
        """Call as often as is convenient: it looks often at first, and then rarely."""
        self._calls += 1
        if self._flipping:
            self._look_for_flip(box)
        if self._calls < self._next_look or not (self._slots or self._paths):
            return
        self._next_look = self._calls + min(1 + self._calls // 4, _LONGEST_GAP)
        if not np.isfinite(positions.sum() + box.sum()):
            return
        if box.any():
            for cv, slots in list(self._slots.items()):
                options: dict[str, Any] = {"dtype": torch.float64, "device": cv.atom_indices.device}
                points = torch.tensor(positions[slots], **options)
                if not self._still_watches(cv, points, torch.tensor(box, **options)):
                    del self._slots[cv]
        if self._paths and self._calls >= self._next_bisection:
            self._next_bisection = self._calls + _LONGEST_GAP // 4
            with torch.random.fork_rng(devices=[]):
                self._paths = [path for path in self._paths if path.extends_to(positions, box)]

    def _look_for_flip(self, box: np.ndarray) -> None:
        last, self._last_box = self._last_box, box.copy()
        shortest = min((square for square in (box * box).sum(1).tolist() if square), default=0.0)
        if not 0 < shortest / 4 < np.vdot(box - last, box - last) < math.inf:
            return
        counts = np.rint(box @ np.linalg.pinv(last))
        if (counts.diagonal() != box.any(axis=1)).any():
            return  # the first cell, or another system's
        for cv in list(self._flipping):
            rows = cv.rows if isinstance(cv, CellCV) else slice(None)
            if (counts - np.diag(counts.diagonal()))[rows].any():
                self._flipping.remove(cv)
                warn(
                    f"CV '{cv.name}' has jumped: the engine has flipped the cell to other vectors, "
                    f"{_HARM}; in LAMMPS, give the barostat `flip no`"
                )

    def _still_watches(self, cv: CollectiveVariable, points: Tensor, box: Tensor) -> bool:
        vectors = cv.image_vectors(points, box)
        anchor, before = self._seen.get(cv, (None, None))
        self._seen[cv] = (cv.image_anchor, vectors)
        if before is None or anchor is not cv.image_anchor:
            # The links of single atoms that start this short are bonds.
            is_bonded = len(vectors) == len(points) - 1 and len(cv.whole_groups()) == len(points)
            is_bonded &= not isinstance(cv, DistanceComponent)  # whose atoms may part
            return len(vectors) > 0 and not (is_bonded and bool(is_clear(vectors, box, 3.0).all()))
        change = vectors - before
        shifts = change - minimum_image(change, box)
        if not (shifts.any() and cv.has_jumped(shifts, box)):
            return True
        warn(
            f"CV '{cv.name}' has jumped: an atom has moved half a box and taken another periodic "
            "image, so free energies along it may be wrong; use a wall, a larger box or other atoms"
        )
        return False


class _Path:
    """Follows the `axes` of the last of the CVs `ordered` from one configuration to the next."""

    def __init__(
        self, axes: list[Axis], ordered: list[CollectiveVariable], atoms: np.ndarray
    ) -> None:
        self._axes, self._ordered = axes, ordered
        self._sources = sources_of(names_of(ordered), ordered)
        own = [atom for cv in self._sources for atom in cv.atom_indices.tolist()]
        self._is_used = np.isin(atoms, own) | any(cv.uses_all_atoms for cv in self._sources)
        self._device = ordered[0].atom_indices.device
        self._subset = AtomSubset(self._sources, torch.from_numpy(atoms[self._is_used]))
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    @torch.enable_grad()  # a user's function may differentiate something itself
    def _measure(self, points: Tensor, box: Tensor) -> Tensor:
        values: dict[str, Tensor] = {}
        with self._subset.given(points.detach().requires_grad_()) as positions:
            for cv in self._sources:
                values |= zip(
                    names_of([cv]), cv(positions, box if box.any() else None), strict=True
                )
        values = with_derived(values, self._ordered)
        return torch.stack([values[axis.name] for axis in self._axes]).detach()

    def extends_to(self, positions: np.ndarray, lattice: np.ndarray) -> bool:
        """False once it has warned."""
        points, box = (
            torch.tensor(array, dtype=torch.float64, device=self._device)
            for array in (positions[self._is_used], lattice)
        )
        last, self._last = self._last, (points, box, self._measure(points, box))
        if last is None:
            return True
        start, first_box, before = last
        ends = torch.stack([before, self._last[2]])
        changes = [
            abs(a.shortest(y - x)) / a.span
            for a, (x, y) in zip(self._axes, ends.T.tolist(), strict=True)
        ]
        k = int(np.argmax(changes))
        if not changes[k] > _LEAST_JUMP:
            return True
        moves = points - start
        if lattice.any():
            # Atoms that have moved far apart may be in other images: a line could tear a molecule.
            moves = make_whole(torch.cat([points.new_zeros(1, 3), moves]), box)[1:]
            strain = (box - first_box) @ pseudo_inverse(box)
            if strain.abs().max() > 0.3 or not is_clear(moves.diff(dim=0), box, 3.0).all():
                return True

        def along(place: Tensor) -> Tensor:
            return self._measure(start + place * moves, torch.lerp(first_box, box, place))[k, None]

        try:
            if not torch.allclose(start + moves, points):
                ends[1, k] = along(points.new_ones(1))[0]
            sides = _across_jumps(along, ends[:, k, None], self._axes[k])
        except Exception:  # a user's function may refuse a configuration that the run never had
            return True
        if sides.numel():
            _warn_of_jump(self._axes[k], sides)
        return not sides.numel()
