"""What an engine does with the CVs before its first step, and now and then during the run."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..cvs.base import CollectiveVariable
from ..cvs.cell import CellCV
from ..cvs.collection import has_users_code
from ..cvs.custom import TorchCV
from ..cvs.graph import Derivation, names_of, needed_for, sources_of
from ..errors import InputError, library_message, warn
from .gradients import check_gradients, check_input_gradients
from .jumps import warn_of_seams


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
            if has_users_code(cv) and cv in feeding:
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
            if has_users_code(cv) and cv in feeding:
                check_input_gradients(cv, derivation, inputs)
        with torch.no_grad():
            warn_of_seams(feeding, sources, acting)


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
