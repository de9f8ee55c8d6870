"""From the user's widths and sizes to the modules of a bias, with their checks."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..cvs.base import Axis
from ..errors import InputError, error_context, positive_number, real_number, warn, whole_number
from ..limits import MAX_BASIS_SIZE
from ..tt.basis import FourierBasis, basis_size_for, ringing
from ..tt.settings import Sketch
from ..tt.train import TensorTrain
from .blocks import resolve_blocks
from .compression import Compressor
from .domain import Domain
from .hill_train import HillTrain
from .hills import PendingHills
from .joint import JointTerm
from .learned import LearnedBias
from .parallel import HEIGHT_PER_BLOCK, ParallelBias, ParallelTerm
from .term import BiasTerm

_WIDEST_ANGLE = 2.0  # radians; a wider hill is surely meant in degrees


class JointHills(NamedTuple):
    height: float
    bias_factor: float
    sigma: list[float]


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


def checked_bias_factor(value: Any, name: str) -> float:
    factor = real_number(value, name)
    if factor <= 1:
        raise InputError(
            f"{name}: expected a number above 1 (inf for plain metadynamics), found {factor:g}"
        )
    return factor


def resolved_parallel_bias(
    given: Any, joint: JointHills, axes: Sequence[Axis], kT: float
) -> ParallelBias | None:
    """Checked, and with every default filled in from the settings of the `joint` hills."""
    if given is None or given is False:
        return None
    given = ParallelBias() if given is True else given
    if not isinstance(given, ParallelBias):
        raise InputError(f"parallel_bias: expected True or a ParallelBias, found {given!r}")
    blocks, height, names = None, joint.height, [axis.name for axis in axes]
    if given.blocks is not None:
        with error_context("parallel_bias: blocks"):
            blocks = [[names[k] for k in block] for block in resolve_blocks(given.blocks, names)]
        height = HEIGHT_PER_BLOCK * kT * len(blocks)
        if not joint.height and (left_out := set(names).difference(*blocks)):
            warn(f"CV '{min(left_out)}' is in no block, so nothing biases it; add it to one")

    def chosen(value: Any, default: Any) -> Any:
        return default if value is None else value

    return ParallelBias(
        height=positive_number(chosen(given.height, height), "parallel_bias: height"),
        bias_factor=checked_bias_factor(
            chosen(given.bias_factor, joint.bias_factor), "parallel_bias: bias_factor"
        ),
        sigma=checked_widths(chosen(given.sigma, joint.sigma), "parallel_bias: sigma", axes),
        blocks=blocks,
    )


def build_bias(
    axes: Sequence[Axis],
    joint: JointHills,
    parallel: Any,
    smoothing: Sequence[float],
    basis_size: Any,
    sketch: Sketch,
    kT: float,
) -> LearnedBias:
    """`parallel` is None, or from `resolved_parallel_bias`."""
    widest = zip(joint.sigma, (parallel or joint).sigma, smoothing, strict=True)
    domain = Domain(axes, [math.hypot(max(a, b), rho) for a, b, rho in widest])

    def bases(
        sigma: Sequence[float], sizes: Sequence[Any], cvs: Iterable[int]
    ) -> list[FourierBasis]:
        return [
            FourierBasis(
                domain.origins[k],
                domain.periods[k],
                _basis_size(sizes[k], axes[k], sigma[k], domain.periods[k]),
                smoothing[k],
            )
            for k in cvs
        ]

    def train(sigma: Sequence[float], sizes: Sequence[Any], cvs: Sequence[int]) -> HillTrain:
        own = bases(sigma, sizes, cvs)
        sketch.check_size([basis.size for basis in own])
        hills = PendingHills(*([row[k] for k in cvs] for row in (sigma, smoothing, domain.periods)))
        return HillTrain(cvs, TensorTrain(own), hills, Compressor(len(cvs), sketch))

    every_cv, automatic = range(len(axes)), [None] * len(axes)
    joint_train = train(joint.sigma, per_cv(basis_size, "basis_size", axes), every_cv)
    terms: dict[str, BiasTerm] = {
        "joint": JointTerm(joint_train, joint.sigma, joint.height, joint.bias_factor, kT)
    }
    if parallel is not None:
        terms["parallel"] = ParallelTerm(
            bases(parallel.sigma, automatic, every_cv),
            parallel.sigma,
            parallel.blocks and resolve_blocks(parallel.blocks, [axis.name for axis in axes]),
            partial(train, parallel.sigma, automatic),
            parallel.height,
            parallel.bias_factor,
            kT,
        )
    return LearnedBias(domain, terms)
