"""Regions and points in the CVs, as users give them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...cvs.base import Axis
from ...errors import InputError, abridged, error_context, warn
from ...store.run_folder import RunFolder
from ...units import Units, is_bare, read_quantity, read_range
from ..frames import columns_of

Region = Mapping[str, Sequence[float | str]]
Point = Mapping[str, float | str]
Ranges = dict[str, tuple[float, float]]  # a region, in the run's units
_ROUNDING = 1.05  # 6.3 is a fair way to type a period of 2 pi


def _quantity(axis: Axis) -> str:
    """PLUMED's files do not say which CVs are angles, but their period does."""
    is_circle = axis.periodic and math.isclose(axis.span, 2 * math.pi, rel_tol=1e-6)
    return "angle" if is_circle and axis.quantity == "number" else axis.quantity


def _doubt(axis: Axis, units: Units, typed: str) -> str:
    """The message for bare numbers that lie far outside a CV's range."""
    if _quantity(axis) == "angle":
        return (
            f"{typed} looks like degrees, but a bare number is in radians; write '{typed}deg' if so"
        )
    period = f"{axis.lower:g} to {axis.upper:g} {units.name(axis.quantity) or ''}".strip()
    return f"{typed} is far outside the CV's period, {period}; is it in another unit?"


def _turns_away(axis: Axis, value: float) -> float:
    """From the middle of a periodic CV, or from 0 for another angle."""
    if axis.periodic:
        return abs(value - axis.wrapping[0]) / axis.span
    return abs(value) / (2 * math.pi) if axis.quantity == "angle" else 0.0


def _axes_of(folder: RunFolder, given: object, example: str) -> list[Axis]:
    if not isinstance(given, Mapping):
        raise InputError(f"expected a mapping such as {example}, found {abridged(repr(given))}")
    return [folder.axes[k] for k in columns_of(folder.axes, list(given))]


def read_region(folder: RunFolder, region: Region) -> Ranges:
    units, ranges = folder.empty_metad.units, {}
    for axis in _axes_of(folder, region, "{name: (low, high)}"):
        ends = region[axis.name]
        with error_context(f"the range of {axis.name}"):
            if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
                raise InputError(f"expected (low, high), found {abridged(repr(ends))}")
            low, high = read_range(ends, _quantity(axis), units)
            if axis.periodic:
                low = axis.lower if low == -math.inf else low
                high = axis.upper if high == math.inf else high
            elif low >= high:
                raise InputError(f"expected the lower end first, found {low:g}:{high:g}")
            as_typed = [
                value
                for value, end in zip((low, high), ends, strict=True)
                if is_bare(end) and value == read_quantity(end, "number", units)
            ]
            turns = max((_turns_away(axis, value) for value in as_typed), default=0.0)
            doubt = _doubt(axis, units, f"{low:g}:{high:g}")
            if axis.periodic and turns > 1.5 and low != -high:  # -10:10 may mean everything
                raise InputError(doubt)
        is_too_wide = axis.periodic and high - low > _ROUNDING * axis.span
        if as_typed and (turns > _ROUNDING or is_too_wide):
            warn(f"the range of {axis.name}: {doubt}")
        ranges[axis.name] = (low, high)
    return ranges


def read_point(folder: RunFolder, point: Point) -> dict[str, float]:
    units, values = folder.empty_metad.units, {}
    for axis in _axes_of(folder, point, "{name: value}"):
        with error_context(axis.name):
            value = read_quantity(point[axis.name], _quantity(axis), units)
            if math.isinf(value):
                raise InputError(f"expected a finite number, found {value:g}")
            if axis.periodic and is_bare(point[axis.name]) and _turns_away(axis, value) > _ROUNDING:
                raise InputError(_doubt(axis, units, f"{value:g}"))
        values[axis.name] = value
    return values


def is_inside(axes: Sequence[Axis], values: np.ndarray, region: Ranges) -> np.ndarray:
    """For each row of the (points, axes) `values`."""
    inside = np.ones(len(values), dtype=bool)
    for k, (low, high) in zip(columns_of(axes, list(region)), region.values(), strict=True):
        axis, column = axes[k], values[:, k]
        if axis.periodic:
            width = high - low if high > low else (high - low) % axis.span
            inside &= (column - low) % axis.span < width
        else:
            inside &= (low <= column) & (column < high)
    return inside


def name_units(axes: Sequence[Axis], units: Units) -> list[str]:
    """Phrases such as "phi psi in rad", for the header of a table."""
    names: dict[str, list[str]] = {}
    for axis in axes:
        if unit := units.name(axis.quantity):
            names.setdefault(unit, []).append(axis.name)
    return [f"{' '.join(group)} in {unit}" for unit, group in names.items()]
