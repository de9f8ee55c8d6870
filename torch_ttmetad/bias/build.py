"""From the user's widths and sizes to the modules of a bias, with their checks."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from ..cvs.base import Axis
from ..errors import InputError, positive_number, warn, whole_number
from ..limits import MAX_BASIS_SIZE
from ..tt.basis import FourierBasis, basis_size_for, ringing
from ..tt.train import TensorTrain
from .domain import Domain
from .hills import PendingHills
from .learned import LearnedBias
from .parallel import ParallelTerm

_WIDEST_ANGLE = 2.0  # radians; a wider hill is surely meant in degrees


def per_cv(value: Any, name: str, axes: Sequence[Axis]) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value] * len(axes)
    values = list(value)
    if len(values) != len(axes):
        raise InputError(
            f"{name}: expected one value, or {len(axes)} (one for each CV), found {len(values)}"
        )
    return values


def checked_widths(value: Any, name: str, axes: Sequence[Axis]) -> list[float]:
    widths = []
    for given, axis in zip(per_cv(value, name, axes), axes, strict=True):
        label = f"CV '{axis.name}': {name}"
        width = positive_number(given, label, or_zero=name == "smoothing")
        if not math.isfinite(axis.span):
            raise InputError(f"CV '{axis.name}': a biased CV needs bounds, found none")
        if axis.quantity == "angle" and width >= _WIDEST_ANGLE:
            raise InputError(
                f"{label}: expected radians, found {width:g}, which looks like degrees; "
                f'write {math.radians(width):.3g}, or "{width:g} deg" in a config'
            )
        if width > axis.span:
            raise InputError(
                f"{label}: found {width:g}, wider than the CV's whole range ({axis.span:g}); "
                "is it in another unit, such as degrees?"
            )
        widths.append(width)
    return widths


def _basis_size(given: Any, axis: Axis, sigma: float, period: float) -> int:
    label = f"CV '{axis.name}': basis_size"
    needed = basis_size_for(sigma, period)
    if given is None:
        if needed > MAX_BASIS_SIZE:
            raise InputError(
                f"CV '{axis.name}': sigma {sigma:g} needs {needed} basis functions, but the limit "
                f"is {MAX_BASIS_SIZE}: widen sigma or narrow the bounds"
            )
        return needed
    size = whole_number(given, label, 3, MAX_BASIS_SIZE)
    if size % 2 == 0:
        raise InputError(f"{label}: expected an odd number (1, and cos-sin pairs), found {size}")
    if ringing(size, sigma, period) > 0.01:
        warn(f"{label} {size} makes hills of sigma {sigma:g} ring; {needed} would resolve them")
    return size


def build_bias(
    axes: Sequence[Axis],
    sigma: Sequence[float],
    smoothing: Sequence[float],
    basis_size: Any,
    parallel_sigma: Sequence[float] | None,
    kT: float,
) -> LearnedBias:
    widest = zip(sigma, parallel_sigma or sigma, smoothing, strict=True)
    domain = Domain(axes, [math.hypot(max(a, b), rho) for a, b, rho in widest])

    def bases(widths: Sequence[float], sizes: Any) -> list[FourierBasis]:
        return [
            FourierBasis(
                domain.origins[k],
                domain.periods[k],
                _basis_size(size, axes[k], widths[k], domain.periods[k]),
                smoothing[k],
            )
            for k, size in enumerate(per_cv(sizes, "basis_size", axes))
        ]

    parallel = None
    if parallel_sigma is not None:
        parallel = ParallelTerm(bases(parallel_sigma, None), parallel_sigma, kT)
    hills = PendingHills(sigma, smoothing, domain.periods)
    return LearnedBias(domain, TensorTrain(bases(sigma, basis_size)), hills, parallel)
