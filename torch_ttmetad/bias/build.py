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


def basis_sizes(
    given: Any, axes: Sequence[Axis], sigma: Sequence[float], domain: Domain
) -> list[int]:
    """The sizes that the user gave, checked, and for the other CVs those that sigma needs."""
    sizes = []
    for size, axis, width, period in zip(
        per_cv(given, "basis_size", axes), axes, sigma, domain.periods, strict=True
    ):
        label, needed = f"CV '{axis.name}': basis_size", basis_size_for(width, period)
        size = needed if size is None else whole_number(size, label, 3, MAX_BASIS_SIZE)
        if size % 2 == 0:
            raise InputError(
                f"{label}: expected an odd number (1, and cos-sin pairs), found {size}"
            )
        if size < needed and ringing(size, width, period) > 0.01:
            warn(f"{label} {size} makes hills of sigma {width:g} ring; {needed} would resolve them")
        sizes.append(size)
    return sizes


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


class Blueprint:
    """All that it takes to build an empty bias. `parallel` is from `resolved_parallel_bias`."""

    def __init__(
        self,
        axes: Sequence[Axis],
        joint: JointHills,
        parallel: Any,
        smoothing: Sequence[float],
        basis_size: Any,
        sketch: Sketch,
        kT: float,
    ) -> None:
        self.axes, self.joint, self.parallel = axes, joint, parallel
        self.smoothing, self.sketch, self.kT = smoothing, sketch, kT
        widest = zip(joint.sigma, (parallel or joint).sigma, smoothing, strict=True)
        self.widths = [math.hypot(max(a, b), rho) for a, b, rho in widest]
        self.joint_sizes = basis_sizes(basis_size, axes, joint.sigma, Domain(axes, self.widths))

    def bias(self) -> LearnedBias:
        domain, parallel = Domain(self.axes, self.widths), self.parallel
        terms: dict[str, BiasTerm] = {}
        if self.joint.height:
            terms["joint"] = self.joint_term(domain)
        if parallel is not None:
            sizes = basis_sizes(None, self.axes, parallel.sigma, domain)
            terms["parallel"] = ParallelTerm(
                self._bases(domain, parallel.sigma, sizes, range(len(sizes))),
                parallel.sigma,
                parallel.blocks and resolve_blocks(parallel.blocks, [a.name for a in self.axes]),
                partial(self._train, domain, parallel.sigma, sizes),
                parallel.height,
                parallel.bias_factor,
                self.kT,
            )
        return LearnedBias(domain, terms, self.joint_term)

    def joint_term(self, domain: Domain) -> JointTerm:
        height, bias_factor, sigma = self.joint
        train = self._train(domain, sigma, self.joint_sizes, range(len(sigma)))
        return JointTerm(train, sigma, height, bias_factor, self.kT)

    def _bases(
        self, domain: Domain, sigma: Sequence[float], sizes: Sequence[int], cvs: Sequence[int]
    ) -> list[FourierBasis]:
        for k in cvs:
            if sizes[k] > MAX_BASIS_SIZE:
                raise InputError(
                    f"CV '{self.axes[k].name}': sigma {sigma[k]:g} needs {sizes[k]} basis "
                    f"functions, but the limit is {MAX_BASIS_SIZE}: widen sigma or narrow the "
                    "bounds"
                )
        columns = domain.origins, domain.periods, sizes, self.smoothing
        return [FourierBasis(*(column[k] for column in columns)) for k in cvs]  # type: ignore[arg-type]

    def _train(
        self, domain: Domain, sigma: Sequence[float], sizes: Sequence[int], cvs: Sequence[int]
    ) -> HillTrain:
        bases = self._bases(domain, sigma, sizes, cvs)
        self.sketch.check_size([basis.size for basis in bases])
        columns = sigma, self.smoothing, domain.periods
        hills = PendingHills(*([column[k] for k in cvs] for column in columns))
        return HillTrain(cvs, TensorTrain(bases), hills, Compressor(len(cvs), self.sketch))
