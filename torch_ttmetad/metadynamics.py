"""The algorithm: how high a hill is, and when hills are compressed."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from .bias import state_checks, version_1
from .bias.build import (
    JointHills,
    build_bias,
    checked_bias_factor,
    checked_widths,
    resolved_parallel_bias,
)
from .bias.compression import Compression
from .bias.hill_train import HillTrain
from .bias.parallel import ParallelBias
from .bias.walls import Wall, Walls
from .cvs.axes import LENGTH_POWERS
from .cvs.base import Axis, CollectiveVariable
from .cvs.collection import CVSet, cv_list
from .errors import InputError, positive_number, warn, whole_number
from .limits import MAX_CVS
from .tt.settings import Sketch
from .units import Units


class Hills(NamedTuple):
    """Depositions: CV values (n, D), and a height for each component of each term."""

    values: Tensor
    heights: Tensor


class Journal(Protocol):
    """A run that is being recorded, which must hear of what the user does to its bias."""

    def deposit_by_hand(self, hills: Hills) -> None: ...

    def note_compression(self) -> None: ...

    def check_state_may_change(self) -> None: ...


class TTMetadynamics(nn.Module):
    """Well-tempered metadynamics whose hills are compressed into a tensor train.

    cvs: the biased CVs, D values in all.
    sigma, smoothing, basis_size: one value, or one for each CV; widths are in the CV's unit.
        Sizes follow sigma by default.
    height, kT: in the caller's energy unit. The height is that of the joint hills, and may be 0
        beside a parallel bias.
    bias_factor: above 1; `math.inf` is plain metadynamics.
    sketch: how hills are compressed.
    parallel_bias: a `ParallelBias`, or True for one with its defaults.
    walls: harmonic walls on biased or logged CVs.
    logged: CVs that are not biased, for walls, for free energies along them, and as inputs.
    energy_unit, length_unit: names of the caller's units, which engines and exports convert from.
    """

    __jit_unused_properties__ = [
        "height", "bias_factor", "ranks", "compressions", "n_hills", "n_pending", "all_cvs",
        "all_axes", "acting_names", "revision",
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
        self.set_cvs(cvs, logged)
        axes = self.cvs.axes
        whole_number(len(axes), "the number of biased CVs", 1, MAX_CVS)
        self.sigma = checked_widths(sigma, "sigma", axes)
        self.smoothing = checked_widths(smoothing, "smoothing", axes)
        joint = JointHills(
            positive_number(height, "height", or_zero=bool(parallel_bias)),
            checked_bias_factor(bias_factor, "bias_factor"),
            self.sigma,
        )
        self.kT = positive_number(kT, "kT")
        self.units = Units(energy_unit, length_unit)
        self.parallel_bias = resolved_parallel_bias(parallel_bias, joint, axes, self.kT)
        self.sketch = Sketch() if sketch is None else sketch
        if not isinstance(self.sketch, Sketch):
            raise InputError(f"sketch: expected a Sketch, found {sketch!r}")
        self.bias = build_bias(
            axes, joint, self.parallel_bias, self.smoothing, basis_size, self.sketch, self.kT
        )
        self.basis_size = self.bias.joint.tensor_train.sizes()
        self.compress_every = min(
            self.sketch.interval(train.tensor_train.sizes()) for train in self._trains()
        )
        self.walls = Walls(walls, self.all_axes)
        self.journal: Journal | None = None
        self._warned_error = 0.0
        self._warned_outside: set[str] = set()

        domain = self.bias.domain
        rows: list[Any] = [
            domain.origins,
            domain.periods,
            self.sigma,
            self.smoothing,
            self.basis_size,
        ]
        rows.append(self.parallel_bias.sigma if self.parallel_bias else [0.0] * len(axes))
        self.register_buffer("geometry", torch.tensor(rows, dtype=torch.float64))
        self.register_buffer("version", torch.tensor(state_checks.STATE_VERSION))

    def set_cvs(
        self, cvs: Iterable[CollectiveVariable], logged: Iterable[CollectiveVariable]
    ) -> None:
        """Put CVs with the same axes in place of ours. Each may take any other as an input."""
        cvs, logged = cv_list(cvs), cv_list(logged)
        for name, count in Counter(axis.name for cv in cvs + logged for axis in cv.axes).items():
            if count > 1:
                raise InputError(f"name: {count} CVs are named '{name}'; expected each name once")
        self.cvs, self.logged = CVSet(cvs, logged), CVSet(logged, cvs)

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
    def height(self) -> float:
        """Of the joint hills."""
        return self.bias.named_terms()["joint"].height

    @property
    def bias_factor(self) -> float:
        """Of the joint hills."""
        return self.bias.named_terms()["joint"].bias_factor

    @property
    def n_pending(self) -> int:
        """Hills that wait for the next compression."""
        return max(train.n_pending() for train in self._trains())

    @property
    def n_hills(self) -> int:
        """Joint hills in all; where there are only blocks, the hills that each block has had."""
        if not self.height and self.parallel_bias and self.parallel_bias.blocks:
            return int(self.bias.get_buffer("terms.parallel.n_hills"))
        return self.bias.joint.compressor.hills_compressed() + self.bias.joint.n_pending()

    @property
    def ranks(self) -> list[int]:
        """Of each bond of the joint train, and then of any blocks that are trains."""
        return [rank for train in self._trains() for rank in train.tensor_train.ranks()]

    @property
    def compressions(self) -> list[Compression]:
        """A record of each compression of each train, oldest first."""
        records = [record for train in self._trains() for record in train.compressor.history()]
        return sorted(records, key=lambda record: record.hills)

    @property
    def revision(self) -> int:
        return self.bias.revision

    @property
    def all_cvs(self) -> list[CollectiveVariable]:
        """Biased, then logged: the order of every row of CV values."""
        return [*self.cvs, *self.logged]

    @property
    def all_axes(self) -> tuple[Axis, ...]:
        return self.cvs.axes + self.logged.axes

    @property
    def acting_names(self) -> list[str]:
        """Of the values that the energy takes: those that are biased or have a wall."""
        return list(dict.fromkeys([*self.cvs.names, *(wall.cv for wall in self.walls.settings)]))

    def deposit(self, values: Tensor) -> None:
        """Add a hill at each row of CV values (..., D), tempered by the bias before this call."""
        hills = self.propose_hills(
            values.detach() if isinstance(values, Tensor) else torch.as_tensor(values)
        )
        if self.journal is None:
            self.apply_hills(hills)
        else:
            self.journal.deposit_by_hand(hills)

    def compress(self) -> Compression | None:
        """Move the pending hills into their trains.

        Returns the record with the largest error, or None if no hill waited.
        """
        records = [train.compress() for train in self._trains() if train.n_pending()]
        if not records:
            return None
        self.bias.revision += 1
        if self.journal is not None:
            self.journal.note_compression()
        record = max(records, key=lambda record: record.rms_error)
        complaint = record.complaint(self.kT, self.sketch)
        # A week of compressions must not drown the log: speak again when things get worse.
        if complaint and record.rms_error >= 2 * self._warned_error:
            self._warned_error = max(record.rms_error, 1e-3 * self.kT)
            warn(complaint)
        return record

    # The two halves of `deposit`. A run logs the hills between them; a replay takes the second.

    def propose_hills(self, values: Tensor, term_energies: Tensor | None = None) -> Hills:
        """The hills of one round at (..., D). Changes nothing.

        An engine has just evaluated the terms there, and passes (rows, terms) to save the work.
        """
        points = self.bias.points(values)
        if not values.isfinite().all():
            raise InputError("CV values: expected finite numbers, got NaN or infinity")
        values = values.reshape(points.shape).to(points.dtype)
        self.warn_if_outside(values)
        heights = [
            term.hill_heights(points, None if term_energies is None else term_energies[:, k])
            if term.takes_hills()
            else points.new_zeros(len(points), term.n_components)
            for k, term in enumerate(self.bias.named_terms().values())
        ]
        return Hills(values, torch.cat(heights, dim=1))

    def apply_hills(self, hills: Hills, compress: Callable[[], object] | None = None) -> None:
        """Add the hills, and when a compression falls due call `compress`, by default our own."""
        points, columns = self.bias.domain.forward(hills.values), self.bias.height_columns()
        for name, term in self.bias.named_terms().items():
            if term.takes_hills():
                term.add_hills(points, hills.heights[:, columns[name]])
        self.bias.revision += 1
        if self.hills_until_compression() <= 0:
            (compress or self.compress)()

    def hills_until_compression(self) -> float:
        """Infinite if no train takes hills."""
        if not any(term.trains() for term in self.bias.learning_terms()):
            return math.inf
        return self.compress_every - self.n_pending

    def _trains(self) -> list[HillTrain]:
        """Those that take hills, or else the joint one."""
        trains = [train for term in self.bias.learning_terms() for train in term.trains()]
        return trains or [self.bias.joint]

    def warn_if_outside(self, values: Any) -> None:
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

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"journal": None}  # a copy is not being recorded

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "compressor" in state["_modules"]:
            version_1.upgrade_pickled_metadynamics(state)
        super().__setstate__({"journal": None} | state)
        self.version = torch.full_like(self.version, state_checks.STATE_VERSION)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Not a buffer, since an engine may name the units later.
        scales = state_checks.scales_of(self.kT, self.units)
        destination[prefix + "scales"] = scales.to(self.version.device)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        if self.journal is not None:
            self.journal.check_state_may_change()
        if prefix + "version" in state_dict:
            state_checks.check_version(int(state_dict[prefix + "version"]))
            state_dict[prefix + "version"] = self.version
        state_checks.check_geometry(
            self.geometry, state_dict.get(prefix + "geometry", self.geometry)
        )
        if (scales := state_dict.pop(prefix + "scales", None)) is not None:
            state_checks.check_scales(
                scales,
                self.kT,
                self.units,
                has_lengths=any(
                    LENGTH_POWERS[a.quantity] for cv in self.cvs.with_inputs() for a in cv.axes
                ),
                depends_on_kt=self.parallel_bias is not None,
            )
        version_1.move_keys(
            state_dict, prefix + "compressor.", f"{prefix}bias.{version_1.JOINT}compressor."
        )
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)
