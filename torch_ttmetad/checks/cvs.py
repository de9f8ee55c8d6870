"""What an engine does with the CVs before its first step, and now and then during the run."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cvs.base import CollectiveVariable
from ..cvs.cell import CellCV
from ..cvs.collection import has_own_methods
from ..cvs.component import DistanceComponent
from ..cvs.custom import TorchCV
from ..cvs.graph import Derivation, names_of, needed_for, sources_of, with_derived
from ..cvs.registry import is_built_in
from ..errors import InputError, library_message, warn
from ..geometry.periodic import is_clear, minimum_image
from .gradients import check_gradients, check_input_gradients

_LONGEST_GAP = 100  # calls between two looks


def check_at_start(
    cvs: Iterable[CollectiveVariable],
    positions: Any,
    box: Any,
    *,
    acting: Collection[str] | None = None,
) -> None:
    """Anchor the CVs' periodic images to the starting configuration, and check their gradients.

    positions: (n_atoms, 3); only the rows that the CVs use are read.
    box: (3, 3) with zero rows for open directions, or None.
    acting: the names of the values that the energy takes; by default, all.
    """
    start = torch.as_tensor(positions, dtype=torch.float64).detach()
    lattice = None if box is None else _checked_box(box)
    cvs = list(cvs)
    acting = names_of(cvs) if acting is None else acting
    feeding = needed_for(acting, cvs)
    inputs = {name for cv in cvs for name in cv.input_names}
    pushed = {*acting, *(name for cv in feeding for name in cv.input_names)}
    values: dict[str, Tensor] = {}
    for cv in sources_of(names_of(cvs), cvs):
        device = cv.atom_indices.device
        if not cv.select(start.to(device)).isfinite().all():
            continue  # the run stops on these, with a message of its own
        if isinstance(cv, CellCV):
            cv.check_box(lattice)
        if lattice is not None:
            cv.anchor_images(start, lattice)
            for doubt in dict.fromkeys(cv.doubts(*cv.on_cpu(start, lattice))):
                warn(f"CV '{cv.name}': {doubt}")
        system = start.to(device), None if lattice is None else lattice.to(device)
        # Leave the user's random numbers as they were, should the CV draw any.
        with torch.random.fork_rng(devices=[]):
            if isinstance(cv, TorchCV) or inputs.intersection(names_of([cv])):
                values |= zip(names_of([cv]), _first_values(cv, cv, *system), strict=False)
            if _is_users(cv) and cv in feeding:
                check_gradients(cv, *system, pushed)
    check_derived(cvs, values, acting)


def check_derived(
    cvs: Sequence[CollectiveVariable], sources: dict[str, Tensor], acting: Collection[str]
) -> None:
    """Check the CVs that take other CVs, at these single values of the sources."""
    values, feeding = dict(sources), needed_for(acting, cvs)
    with torch.random.fork_rng(devices=[]):
        for cv in (cv for cv in needed_for(names_of(cvs), cvs) if cv.input_names):
            if not all(name in values and values[name].isfinite() for name in cv.input_names):
                return  # the run stops on these, with a message of its own
            inputs = torch.stack([values[name] for name in cv.input_names])[None]
            derivation = Derivation(cv, cvs)
            values |= zip(names_of([cv]), _first_values(cv, derivation, inputs)[0], strict=True)
            if _is_users(cv) and cv in feeding:
                check_input_gradients(cv, derivation, inputs)
        with torch.no_grad():
            warn_of_seams(feeding, sources, acting)


def warn_of_seams(
    ordered: Sequence[CollectiveVariable], sources: Mapping[str, Tensor], acting: Collection[str]
) -> None:
    """Warn of an `acting` value that jumps where one of the periodic CVs behind it wraps."""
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
                    f"CV '{name}' jumps by {jump:.3g} where '{seam.name}' wraps around, so free "
                    f"energies along it may be wrong; use the sine and cosine of '{seam.name}', "
                    "or make it periodic"
                )


def _is_users(cv: CollectiveVariable) -> bool:
    return isinstance(cv, TorchCV) or not is_built_in(type(cv)) or has_own_methods(cv)


def _first_values(cv: CollectiveVariable, function: Callable[..., Tensor], *given: Any) -> Tensor:
    """A user's function meets its input here, and may have been made for another."""
    try:
        with torch.enable_grad():  # it may differentiate something itself
            return function(*given).detach()
    except (RuntimeError, ValueError, IndexError, AttributeError, torch.jit.Error) as error:
        if not isinstance(cv, TorchCV):
            raise
        reason = library_message(error).removeprefix(f"CV '{cv.name}': ")
        if cv.takes_inputs:
            wanted = f"(batch, {len(cv.input_names)}), a column for each of its inputs"
        else:
            wanted = (
                f"positions (batch, {len(cv.select(given[0]))}, 3); if it takes descriptors, as "
                "mlcolvar's do, define those as CVs and name them in `inputs`, with no `atoms`"
            )
        raise InputError(
            f"CV '{cv.name}': expected a function of {wanted}. It gave: {reason}"
        ) from None


def _checked_box(box: Any) -> Tensor | None:
    lattice = torch.as_tensor(box, dtype=torch.float64).detach().cpu()
    rows = lattice[lattice.any(-1)]
    if not rows.isfinite().all() or torch.linalg.matrix_rank(rows, rtol=1e-8) < len(rows):
        raise InputError(f"box: expected independent periodic vectors, found {rows.tolist()}")
    return lattice if len(rows) else None


class JumpWatch:
    """Warns, once for each CV, when a change of periodic image has made its value jump.

    atoms: the sorted indices of the positions that `look` will get.
    """

    def __init__(self, cvs: Iterable[CollectiveVariable], atoms: np.ndarray) -> None:
        self._slots = {
            cv: np.searchsorted(atoms, cv.atom_indices.tolist()) for cv in cvs if cv.whole_groups()
        }
        self._seen: dict[CollectiveVariable, tuple[Any, Tensor]] = {}
        self._calls = self._next_look = 0

    def count_skipped(self, calls: int) -> None:
        self._calls += calls

    def look(self, positions: np.ndarray, box: np.ndarray) -> None:
        """Call as often as is convenient: it looks often at first, and then rarely."""
        self._calls += 1
        if self._calls < self._next_look or not self._slots:
            return
        self._next_look = self._calls + min(1 + self._calls // 4, _LONGEST_GAP)
        if box.any() and np.isfinite(positions).all():
            for cv, slots in list(self._slots.items()):
                options: dict[str, Any] = {"dtype": torch.float64, "device": cv.atom_indices.device}
                points = torch.tensor(positions[slots], **options)
                if not self._still_watches(cv, points, torch.tensor(box, **options)):
                    del self._slots[cv]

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
