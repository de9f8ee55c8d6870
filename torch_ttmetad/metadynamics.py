"""The algorithm: how high a hill is, and when hills are compressed."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from .bias.build import build_bias, checked_widths
from .bias.compression import Compression, Compressor
from .bias.parallel import ParallelBias
from .bias.walls import Wall, Walls
from .cvs.base import Axis, CollectiveVariable
from .cvs.collection import CVSet
from .errors import InputError, positive_number, real_number, warn, whole_number
from .limits import MAX_CVS
from .tt.settings import Sketch
from .units import Units

STATE_VERSION = 1


class TTMetadynamics(nn.Module):
    """Well-tempered metadynamics whose hills are compressed into a tensor train.

    cvs: the biased CVs, D values in all.
    sigma, smoothing, basis_size: one value, or one for each CV. Sizes follow sigma by default.
    height, kT: in the caller's energy unit. The height may be 0 beside a parallel bias.
    bias_factor: above 1; `math.inf` is plain metadynamics.
    parallel_bias: True, or a `ParallelBias`, adds the fast start.
    logged: CVs that are not biased, for walls and for free energies along them.
    energy_unit, length_unit: names of the caller's units, which engines and exports convert from.
    """

    __jit_unused_properties__ = [
        "ranks", "compressions", "n_hills", "n_pending", "all_cvs", "all_axes"
    ]  # fmt: skip
    version: Tensor
    geometry: Tensor

    def __init__(
        self,
        cvs: Iterable[CollectiveVariable],
        sigma: float | Sequence[float],
        height: float,
        bias_factor: float,
        kT: float,
        *,
        smoothing: float | Sequence[float] = 0.0,
        basis_size: int | Sequence[int | None] | None = None,
        sketch: Sketch | None = None,
        parallel_bias: bool | ParallelBias | None = False,
        walls: Sequence[Wall] = (),
        logged: Iterable[CollectiveVariable] = (),
        energy_unit: str | None = None,
        length_unit: str | None = None,
    ) -> None:
        super().__init__()
        self.cvs = CVSet(cvs)
        self.logged = CVSet(logged)
        axes = self.cvs.axes
        whole_number(len(axes), "the number of biased CVs", 1, MAX_CVS)
        for name, count in Counter(axis.name for axis in self.all_axes).items():
            if count > 1:
                raise InputError(f"name: {count} CVs are named '{name}'; expected each name once")
        self.sigma = checked_widths(sigma, "sigma", axes)
        self.smoothing = checked_widths(smoothing, "smoothing", axes)
        self.height = positive_number(height, "height", or_zero=bool(parallel_bias))
        self.bias_factor = _checked_bias_factor(bias_factor, "bias_factor")
        self.kT = positive_number(kT, "kT")
        self.units = Units(energy_unit, length_unit)
        self.parallel_bias = self._parallel_settings(parallel_bias)
        self.sketch = Sketch() if sketch is None else sketch
        if not isinstance(self.sketch, Sketch):
            raise InputError(f"sketch: expected a Sketch, found {sketch!r}")

        parallel_sigma: Any = self.parallel_bias.sigma if self.parallel_bias else None
        self.bias = build_bias(
            axes, self.sigma, self.smoothing, basis_size, parallel_sigma, self.kT
        )
        self.basis_size = [basis.size for basis in self.bias.tensor_train.bases()]
        self.sketch.check_size(self.basis_size)
        self.compress_every = self.sketch.interval(self.basis_size)
        self.compressor = Compressor(len(axes), self.sketch)
        self.walls = Walls(walls, self.all_axes)
        self._warned_error = 0.0
        self._warned_outside: set[str] = set()

        # What gives stored coefficients their meaning travels with them.
        domain = self.bias.domain
        rows = [domain.origins, domain.periods, self.sigma, self.smoothing, self.basis_size]
        rows.append(parallel_sigma or [0.0] * len(axes))
        self.register_buffer("geometry", torch.tensor(rows, dtype=torch.float64))
        self.register_buffer("version", torch.tensor(STATE_VERSION))

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        """The energy of bias and walls: (..., n_atoms, 3) -> (...). Never deposits."""
        values = self.cvs(positions, box)
        energy = self.bias(values)
        if self.walls.width > values.shape[-1]:
            values = torch.cat([values, self.logged(positions, box)], dim=-1)
        if self.walls.width > 0:
            energy = energy + self.walls(values)
        return energy

    @property
    def n_pending(self) -> int:
        """Joint hills not yet in the train."""
        return len(self.bias.hills.heights)

    @property
    def n_hills(self) -> int:
        """Joint hills in all."""
        return self.compressor.hills_compressed() + self.n_pending

    @property
    def ranks(self) -> list[int]:
        return self.bias.tensor_train.ranks()

    @property
    def compressions(self) -> list[Compression]:
        return self.compressor.history()

    @property
    def all_cvs(self) -> list[CollectiveVariable]:
        """Biased, then logged: the order of every row of CV values."""
        return [*self.cvs, *self.logged]

    @property
    def all_axes(self) -> tuple[Axis, ...]:
        return self.cvs.axes + self.logged.axes

    def deposit(self, values: Tensor) -> None:
        """Add a hill at each row of (..., D), tempered by the bias before this call."""
        values = values.detach() if isinstance(values, Tensor) else torch.as_tensor(values)
        points = self.bias.points(values)
        if not values.isfinite().all():
            raise InputError("CV values: expected finite numbers, got NaN or infinity")
        self._warn_outside(values.reshape(points.shape))
        self._add_hills(points, self._hill_heights(points))
        if self._compression_is_due():
            self.compress()

    def compress(self) -> Compression | None:
        """Move the pending hills into the train. Returns the record, or None if none waited."""
        if not self.n_pending:
            return None
        record = self.compressor.compress(self.bias)
        complaint = record.complaint(self.kT, self.sketch)
        # A week of compressions must not drown the log: speak again when things get worse.
        if complaint and record.rms_error >= 2 * self._warned_error:
            self._warned_error = max(record.rms_error, 1e-3 * self.kT)
            warn(complaint)
        return record

    # Engines call the three parts of `deposit` one by one: walkers exchange heights, and a
    # resumed run replays recorded ones.

    def _hill_heights(self, points: Tensor, known_bias: Tensor | None = None) -> Tensor:
        """(hills, 1) joint heights, followed with a parallel bias by D more columns.

        An engine has just evaluated the bias at these points, and passes it to save the work.
        """
        parallel = self.bias.parallel
        joint = self.bias.joint_in_chunks(points) if known_bias is None else known_bias
        if parallel is None:
            return self._tempered(self.height, self.bias_factor, joint)[:, None]
        own = parallel.components(points)
        if known_bias is not None:
            joint = known_bias - parallel.combined(own)
        settings: Any = self.parallel_bias
        shares = torch.softmax(own / -self.kT, dim=-1)
        each = shares * self._tempered(settings.height, settings.bias_factor, own)
        return torch.cat([self._tempered(self.height, self.bias_factor, joint)[:, None], each], 1)

    def _add_hills(self, points: Tensor, heights: Tensor) -> None:
        if self.height > 0:
            self.bias.hills.append(points, heights[:, 0])
        if self.bias.parallel is not None:
            self.bias.parallel.append(points, heights[:, 1:])

    def _compression_is_due(self) -> bool:
        return self.n_pending >= self.compress_every

    def _tempered(self, height: float, bias_factor: float, bias: Tensor) -> Tensor:
        # A compressed bias can dip below zero, which must not raise a hill.
        return height * torch.exp(bias.clamp(min=0) / (self.kT * (1 - bias_factor)))

    def _warn_outside(self, values: Any) -> None:
        """`values` is a tensor or an array of (rows, D or more)."""
        if not (self.bias.domain.any_bounded and len(values)):
            return
        for axis, column in zip(self.cvs.axes, values.T.tolist(), strict=False):
            low, high = min(column), max(column)
            outside = not axis.periodic and (low < axis.lower or high > axis.upper)
            if outside and axis.name not in self._warned_outside:
                self._warned_outside.add(axis.name)
                warn(
                    f"CV '{axis.name}' reached {low if low < axis.lower else high:g}, outside its "
                    f"bounds [{axis.lower:g}, {axis.upper:g}], where the bias levels off; "
                    "widen the bounds or add a wall"
                )

    def _parallel_settings(self, given: bool | ParallelBias | None) -> ParallelBias | None:
        if given is None or given is False:
            return None
        if given is not True and not isinstance(given, ParallelBias):
            raise InputError(f"parallel_bias: expected True or a ParallelBias, found {given!r}")
        chosen = {} if given is True else asdict(given)
        value = {k: getattr(self, k) for k in ("height", "bias_factor", "sigma")}
        value |= {k: v for k, v in chosen.items() if v is not None}
        return ParallelBias(
            height=positive_number(value["height"], "parallel_bias: height"),
            bias_factor=_checked_bias_factor(value["bias_factor"], "parallel_bias: bias_factor"),
            sigma=checked_widths(value["sigma"], "parallel_bias: sigma", self.cvs.axes),
        )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        version = int(state_dict.get(prefix + "version", STATE_VERSION))
        if version > STATE_VERSION:
            raise InputError(
                f"state: found format version {version}, expected at most {STATE_VERSION}; "
                "upgrade torch-ttmetad"
            )
        ours = self.geometry.double().cpu()
        theirs = state_dict.get(prefix + "geometry", ours).double().cpu()
        if theirs.shape != ours.shape:
            raise InputError(f"state: expected {ours.shape[1]} CVs, got {theirs.shape[1]}")
        labels = ("bounds", "bounds", "sigma", "smoothing", "basis_size", "parallel_bias sigma")
        for label, expected, found in zip(labels, ours, theirs, strict=True):
            if not torch.allclose(expected, found, rtol=1e-6, atol=0.0):
                raise InputError(
                    f"state: it was saved with other {label}: expected {expected.tolist()}, "
                    f"got {found.tolist()}"
                )
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)


def _checked_bias_factor(value: Any, name: str) -> float:
    factor = real_number(value, name)
    if factor <= 1:
        raise InputError(
            f"{name}: expected a number above 1 (inf for plain metadynamics), found {factor:g}"
        )
    return factor
