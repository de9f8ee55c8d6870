"""Checks of CVs that take other CVs as inputs."""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor

from ..errors import warn
from .axes import LENGTH_POWERS, Axis
from .base import CollectiveVariable
from .formula import Formula
from .graph import names_of, needed_for, with_derived

_SAMPLES = 64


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


def unconverted_formulas(
    names: Collection[str],
    old: Sequence[CollectiveVariable],
    new: Sequence[CollectiveVariable],
    length_scale: float,
) -> list[str]:
    """Those of `names` that are formulas, and among `new` are not what `old` converts to.

    A difference of distances that is left a plain number is one, and so is exp(-d / 2).
    length_scale: the unit of length of `old`, in that of `new`.
    """

    def factor(axis: Axis) -> float:
        return float(length_scale ** LENGTH_POWERS[axis.quantity])

    axes = {axis.name: axis for cv in new for axis in cv.axes}
    generator = torch.Generator().manual_seed(0)
    # Over three decades, since a formula may be flat or undefined in most of them.
    before = {
        name: 10 ** (3 * torch.rand(_SAMPLES, generator=generator, device="cpu").double() - 1.5)
        for name in names_of(cv for cv in old if not isinstance(cv, Formula))
    }
    after = {name: value * factor(axes[name]) for name, value in before.items() if name in axes}
    before, after = _with_formulas(before, old), _with_formulas(after, new)
    found = []
    for name in names:
        if name in before and name in after:
            expected = before[name] * factor(axes[name])
            if (
                axes[name].shortest(after[name] - expected).abs() > 1e-4 * expected.abs() + 1e-9
            ).any():
                found.append(name)
    return found


def _with_formulas(
    known: dict[str, Tensor], cvs: Sequence[CollectiveVariable]
) -> dict[str, Tensor]:
    values = dict(known)
    for cv in needed_for(names_of(cvs), cvs):
        if isinstance(cv, Formula) and all(name in values for name in cv.input_names):
            inputs = torch.stack([values[name] for name in cv.input_names], dim=-1)
            values[cv.name] = cv.from_inputs(inputs)[..., 0]
    return values
