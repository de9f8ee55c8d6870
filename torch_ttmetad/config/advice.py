"""Widths and bounds for CVs, from the values that they took without a bias."""

import math
from collections.abc import Iterable

import numpy as np

from ..bias.domain import Domain
from ..cvs.base import Axis, CollectiveVariable
from ..limits import MAX_BASIS_SIZE
from ..tt.basis import basis_size_for
from ..units import Units

_FEWEST_FRAMES = 20
_WINDOW = 2.0  # widths to either side of a basin's middle
_SPREAD_IN_WINDOW = 0.8796  # of a unit Gaussian that is cut off there
_MARGIN = 10.0  # widths beyond the values seen, at least
_LIMITS = {
    "steinhardt": (0.0, 1.0),
    **dict.fromkeys(("distance", "gyration", "rmsd", "coordination"), (0.0, math.inf)),
}


def advice(cvs: Iterable[CollectiveVariable], units: Units, values: np.ndarray) -> str:
    """TOML lines to paste into each [[cv]] table: a `sigma`, and `bounds` if the CV lacks them.

    `values` are (frames, outputs of all `cvs`) in `units`. The frames may come in any order.
    """
    if len(values) < _FEWEST_FRAMES:
        return f"# Advice on sigma needs {_FEWEST_FRAMES} or more frames, found {len(values)}."
    lines = ["# Lines for each [[cv]] table. sigma is the width of the CV's densest basin."]
    columns = iter(np.asarray(values, dtype=float).T)
    for cv in cvs:
        unit = units.name(quantity) if units.is_physical(quantity := cv.axes[0].quantity) else None
        sigmas, bounds, remark = [], [], ""
        for axis, column in zip(cv.axes, columns, strict=False):
            seen = column[np.isfinite(column)]
            width = basin_width(axis, seen) if len(seen) >= _FEWEST_FRAMES else 0.0
            if not width:
                lines.append(f"# {axis.name} hardly moved or was not finite, so it shows no width.")
                continue
            low, high = seen.min(), seen.max()
            lines.append(f"# {axis.name} went from {low:.4g} to {high:.4g} {unit or ''}".rstrip())
            ends = (axis.lower, axis.upper)
            if not math.isfinite(axis.span):
                ends = _bounds(cv.kind, axis, low, high, width)
                if ends != _LIMITS.get(cv.kind):
                    remark = "  # a guess: they must hold every state that you want"
            sigma = _rounded(min(width, (ends[1] - ends[0]) / 10))
            if not _can_resolve(axis, ends, sigma):
                lines.append(
                    f"# Its basin, {width:.2g} wide, needs narrower bounds for finer hills."
                )
            while not _can_resolve(axis, ends, sigma):
                sigma = _rounded(1.1 * sigma)
            sigmas.append(_typed(sigma, unit))
            bounds.append(f"[{_typed(ends[0], unit)}, {_typed(ends[1], unit)}]")
        if len(sigmas) == len(cv.axes):
            layout = "{}" if len(sigmas) == 1 else "[{}]"
            lines.append(f"sigma = {layout.format(', '.join(sigmas))}")
            if not all(math.isfinite(axis.span) for axis in cv.axes):
                lines.append(f"bounds = {layout.format(', '.join(bounds))}{remark}")
    return "\n".join(lines)


def basin_width(axis: Axis, values: np.ndarray) -> float:
    """The standard deviation within the densest basin; 0 if there is none to measure.

    A window starts on the densest tenth of the values, and grows until it fits what it holds.
    It stops short of other basins, so hops between them do not widen it.
    """
    ordered = np.sort(values)
    count = max(len(values) // 10, _FEWEST_FRAMES // 2)
    if axis.periodic:
        ordered = np.sort(axis.shortest(values - values[0])) + values[0]
        ordered = np.concatenate([ordered - axis.span, ordered, ordered + axis.span])
    lengths = ordered[count:] - ordered[:-count]
    # Values that repeat exactly, as on a plateau of the CV, say nothing of a width.
    lengths[lengths <= 1e-6 * abs(values).max()] = math.inf
    if np.isinf(lengths).all():
        return 0.0
    skipped = len(values) if axis.periodic else 0
    first = skipped + lengths[skipped:][: len(values)].argmin()
    middle, width = ordered[first + count // 2], lengths[first]
    for _ in range(50):
        reach = min(_WINDOW * width, axis.span / 2 if axis.periodic else math.inf)
        inside = ordered[slice(*np.searchsorted(ordered, [middle - reach, middle + reach]))]
        if inside[0] == inside[-1]:
            break
        middle, width = inside.mean(), inside.std() / _SPREAD_IN_WINDOW
    return float(width)


def _bounds(kind: str, axis: Axis, low: float, high: float, width: float) -> tuple[float, float]:
    """The kind's own limits where it has them, and else the values seen with room to spare."""
    least, most = _LIMITS.get(kind, (-math.inf, math.inf))
    if math.isfinite(most):
        return least, most
    margin = max(high - low, _MARGIN * width)
    digits = 1 - math.floor(math.log10(margin))
    lower, upper = round(low - margin, digits), round(high + margin, digits)
    if math.isfinite(least) and _can_resolve(axis, (least, upper), _rounded(width)):
        return least, upper
    return max(lower, least), upper


def _can_resolve(axis: Axis, ends: tuple[float, float], sigma: float) -> bool:
    bounded = Axis(axis.name, *ends, axis.periodic, axis.quantity)
    return basis_size_for(sigma, Domain([bounded], [sigma]).periods[0]) <= MAX_BASIS_SIZE


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")


def _typed(number: float, unit: str | None) -> str:
    return f'"{number:.10g} {unit}"' if unit else f"{number:.10g}"
