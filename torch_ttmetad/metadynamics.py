"""The algorithm: how high a hill is, and when hills are compressed."""

import math
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from .bias import state_checks, version_1
from .bias.build import (
    Blueprint,
    JointHills,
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
from .errors import InputError, abridged, positive_number, warn, whole_number
from .ladder import Ladder, Multithermal
from .limits import MAX_CVS
from .tt.settings import Sketch
from .units import Units

# Every bias in this process, so that a run can tell whose `bias` a potential calls.
LIVING: "weakref.WeakSet[TTMetadynamics]" = weakref.WeakSet()


class Hills(NamedTuple):
    """Depositions: CV values (n, D), and a height for each component of each term."""

    values: Tensor
    heights: Tensor
    potential: Tensor | None = None  # (n): the energies of one round, for a ladder to learn from


class Journal(Protocol):
    """A run that is being recorded, which must hear of what the user does to its bias."""

    def release_bias(self) -> None: ...

    def deposit_by_hand(self, hills: Hills) -> None: ...

    def note_compression(self) -> None: ...

    def check_state_may_change(self) -> None: ...


class TTMetadynamics(nn.Module):
    """Well-tempered metadynamics on blocks of CVs, or on all at once as a tensor train.

    It is an ordinary `nn.Module`, in float64 by default. It takes float32 or float64 and answers
    in the same. Energies and lengths are in any units that you keep to; angles are in radians.

    Args:
        cvs: The biased CVs, each with bounds. They give D values in all. With none, a run only
            logs its CVs and obeys its walls: `TTMetadynamics([], kT=1.0, logged=cvs)`.
        sigma: The standard deviation of a hill, in the CV's unit: one value, or D.
        height: Of the first joint hill, a Gaussian along all D values, in the energy unit. It may
            be 0 beside a parallel bias or a ladder.
        bias_factor: Above 1. A hill's height is scaled by exp(-V / ((bias_factor - 1) kT)), so
            `math.inf` is plain metadynamics.
        kT: The thermal energy, in the energy unit. It is required.
        smoothing: The standard deviation of a Gaussian that blurs the bias, in the CV's unit: one
            value, or D.
        basis_size: The odd number of Fourier functions for the joint hills: one value, or D. None
            takes as many as `sigma` needs.
        sketch: How hills are compressed; by default `Sketch()`.
        parallel_bias: A `ParallelBias`, or True for one on each CV alone.
        multithermal: A `Multithermal`, for a ladder of temperatures beside the hills, or alone.
        walls: Harmonic walls on biased or logged CVs.
        logged: CVs that are not biased: for walls, for free energies along them, and as inputs.
        energy_unit: "kJ/mol", "kcal/mol", "eV", "hartree" or "reduced". Engines, presets and
            PLUMED-format files convert from it; without a name, an engine takes it for its own.
        length_unit: "nm", "angstrom", "bohr" or "reduced", likewise.

    Attributes:
        cvs (nn.Module): `cvs(positions, box=None)` maps `(..., atoms, 3)` to the biased values
            `(..., D)`, and `cvs.names` lists them.
        logged (nn.Module): The same for the logged CVs.
        bias (nn.Module): `bias(values)` maps `(..., D)` to the energy `(...)`, without the walls.
        ladder (nn.Module | None): With `multithermal`, `ladder(potential)` maps potential energies
            `(...)` to the energy W that scaling them adds. A frame weighs exp((bias + W) / kT).
        kT (float): As given.

    Raises:
        InputError: If an argument is out of range, or two CVs have one name.

    Examples:
        One hill has its full height at its centre, and exp(-1/2) of it one sigma away:

        >>> import torch
        >>> from torch_ttmetad import TTMetadynamics, Variable
        >>> x = Variable("x", bounds=(-1, 1))
        >>> metad = TTMetadynamics([x], sigma=0.1, height=1.0, bias_factor=10, kT=1.0)
        >>> metad.deposit(torch.tensor([0.0]))
        >>> metad.bias(torch.tensor([[0.0], [0.1]]))
        tensor([1.0000, 0.6065])

        A second one in the same place is tempered to exp(-1/9):

        >>> metad.deposit(torch.tensor([0.0]))
        >>> metad.bias(torch.tensor([0.0]))
        tensor(1.8948)
    """

    __jit_unused_properties__ = [
        "height", "bias_factor", "ranks", "compressions", "n_hills", "n_pending", "all_cvs",
        "all_axes", "acting_names", "revision", "device", "learns",
    ]  # fmt: skip
    version: Tensor
    geometry: Tensor

    def __init__(
        self,
        cvs: Iterable[CollectiveVariable],
        sigma: float | Sequence[float] = (),
        height: float = 0.0,
        bias_factor: float | None = None,
        kT: float | None = None,
        *,
        smoothing: float | Sequence[float] = 0.0,
        basis_size: int | Sequence[int | None] | None = None,
        sketch: Sketch | None = None,
        parallel_bias: bool | ParallelBias | None = False,
        multithermal: Multithermal | None = None,
        walls: Sequence[Wall] = (),
        logged: Iterable[CollectiveVariable] = (),
        energy_unit: str | None = None,
        length_unit: str | None = None,
    ) -> None:
        super().__init__()
        self.set_cvs(cvs, logged)
        axes = self.cvs.axes
        whole_number(len(axes), "the number of biased CVs", int(not self.logged.axes), MAX_CVS)
        self.sigma = checked_widths(sigma, "sigma", axes)
        self.smoothing = checked_widths(smoothing, "smoothing", axes)
        joint = JointHills(
            positive_number(
                height, "height", or_zero=bool(parallel_bias or multithermal or not axes)
            ),
            checked_bias_factor(bias_factor if axes else math.inf, "bias_factor"),
            self.sigma,
        )
        if not axes and (joint.height or parallel_bias):
            raise InputError("hills need a biased CV, found none; without one, give no height")
        self.kT = positive_number(kT, "kT")
        self.units = Units(energy_unit, length_unit)
        self.parallel_bias = resolved_parallel_bias(parallel_bias, joint, axes, self.kT)
        self.sketch = Sketch() if sketch is None else sketch
        if not isinstance(self.sketch, Sketch):
            raise InputError(f"sketch: expected a Sketch, found {sketch!r}")
        self.blueprint = Blueprint(
            axes, joint, self.parallel_bias, self.smoothing, basis_size, self.sketch, self.kT
        )
        self.bias, self.basis_size = self.blueprint.bias(), self.blueprint.joint_sizes
        sizes = [train.tensor_train.sizes() for train in self._trains()] or [self.basis_size or [1]]
        self.compress_every = min(map(self.sketch.interval, sizes))
        self.walls = Walls(walls, self.all_axes)
        self.ladder = None if multithermal is None else Ladder(multithermal, self.kT)
        self.journal: Journal | None = None
        self.last_folder: str | None = None  # to which it was recorded
        LIVING.add(self)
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
        """The energy of the bias and the walls, as `metad(positions, box)`. It never deposits.

        Args:
            positions: `(..., atoms, 3)`, in the length unit.
            box: Edge lengths `(3,)`, or `(..., 3, 3)` with a lattice vector in each row, where a
                row of zeros is not periodic. None is vacuum.

        Returns:
            `(...)`, in the energy unit. Forces are minus its gradient, by autograd.

        Examples:
            One sigma outside a hill, two atoms are pushed apart by exp(-1/2) height / sigma:

            >>> import torch
            >>> from torch_ttmetad import Distance, TTMetadynamics
            >>> d = Distance("d", (0, 1), bounds=(0, 3))
            >>> metad = TTMetadynamics([d], sigma=0.1, height=1.0, bias_factor=10, kT=1.0)
            >>> metad.deposit(torch.tensor([1.0]))
            >>> positions = torch.tensor([[0, 0, 0], [1.1, 0, 0]], requires_grad=True)
            >>> forces = -torch.autograd.grad(metad(positions), positions)[0]
            >>> forces[:, 0]
            tensor([-6.0653,  6.0653])
        """
        values = self.cvs(positions, box)
        energy = self.bias(values)
        if self.walls.width > values.shape[-1]:
            values = torch.cat([values, self.logged(positions, box)], dim=-1)
        if self.walls.width > 0:
            energy = energy + self.walls(values)
        return energy

    def scale(self, potential: Tensor) -> Tensor:
        """The factor for the potential's forces and virial that moves walkers along the ladder.

        Args:
            potential: `(...)`: each walker's potential energy, without the bias and the walls.

        Returns:
            `(...)`, between kT / max_kT and 1, without a gradient. It is 1 without a ladder.
        """
        if self.ladder is None:
            return torch.ones_like(potential)
        return self.ladder.scale(potential)

    @property
    def height(self) -> float:
        """The height of the first joint hill, or 0 if there are none."""
        return self.blueprint.joint.height

    @property
    def bias_factor(self) -> float:
        """The bias factor of the joint hills."""
        return self.blueprint.joint.bias_factor

    @property
    def device(self) -> torch.device:
        return self.version.device

    @property
    def learns(self) -> bool:
        """Whether a run has anything to do at each multiple of its pace."""
        return bool(self.bias.learning_terms()) or self.ladder is not None

    @property
    def n_pending(self) -> int:
        """The number of hills that wait for the next compression. They act already."""
        return max((train.n_pending() for train in self._trains()), default=0)

    @property
    def n_hills(self) -> int:
        """The number of joint hills; with `blocks` and no joint hills, that of each block."""
        if not self.height and self.parallel_bias and self.parallel_bias.blocks:
            return int(self.bias.get_buffer("terms.parallel.n_hills"))
        if "joint" not in self.bias.terms:
            return 0
        return self.bias.joint.compressor.hills_compressed() + self.bias.joint.n_pending()

    @property
    def ranks(self) -> list[int]:
        """The rank of each bond between two CVs, in every train that takes hills.

        The joint train's D - 1 come first, then those of blocks of three or more CVs. If no train
        takes hills, they are the joint one's.
        """
        ranks = [rank for train in self._trains() for rank in train.tensor_train.ranks()]
        return ranks or [1] * (self.bias.dimension - 1)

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

    def deposit(self, values: Tensor, potential: Tensor | None = None) -> None:
        """Add a hill at each row of CV values, tempered by the bias before this call.

        It compresses when that is due, and warns of the first value outside each CV's bounds.

        Args:
            values: `(..., D)`, in the CVs' units, as `cvs(positions, box)` gives them.
            potential: `(...)`: each walker's potential energy, from which a ladder learns.

        Raises:
            InputError: If a value is not finite. No hill is then added.
        """
        if not isinstance(values, Tensor):
            values = torch.as_tensor(values, device=self.device)
        hills = self.propose_hills(values.detach())
        if self.ladder is not None and potential is not None:
            energies = torch.as_tensor(potential, dtype=torch.float64).detach().reshape(-1)
            if len(energies) != len(hills.values) or not energies.isfinite().all():
                raise InputError(
                    f"potential: expected {len(hills.values)} finite energies, one for each row of "
                    f"values, found {abridged(str(energies.tolist()))}"
                )
            hills = hills._replace(potential=energies if len(energies) else None)
        elif self.ladder is not None and self.journal is None:
            warn("deposit: the ladder learns only from the potential energy; give it as well")
        if self.journal is None:
            self.apply_hills(hills)
        else:
            self.journal.deposit_by_hand(hills)

    def compress(self) -> Compression | None:
        """Move the pending hills into their trains. `deposit` calls it when it is due.

        It warns if the bias changed much, or if the cap on the ranks binds.

        Returns:
            The record of the train with the largest error, or None if no hill waited.

        Examples:
            A hill is a product over the CVs, so two of them make a train of rank 2:

            >>> import torch
            >>> from torch_ttmetad import TTMetadynamics, Variable
            >>> cvs = [Variable(name, bounds=(-1, 1)) for name in "xyz"]
            >>> metad = TTMetadynamics(cvs, sigma=0.2, height=1.0, bias_factor=10, kT=1.0)
            >>> metad.deposit(torch.tensor([[-0.5, -0.5, -0.5], [0.5, 0.5, 0.5]]))
            >>> record = metad.compress()
            >>> record.hills, record.ranks, record.max_error < 0.01, metad.n_pending
            (2, (2, 2), True, 0)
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
            warn(complaint, bears_on_results=False)  # the analysis reads the records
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
        heights = points.new_zeros(len(points), self.bias.n_heights())
        columns = self.bias.height_columns()
        for k, (name, term) in enumerate(self.bias.named_terms().items()):
            if term.takes_hills():
                known = None if term_energies is None else term_energies[:, k]
                heights[:, columns[name]] = term.hill_heights(points, known)
        return Hills(values, heights)

    def apply_hills(self, hills: Hills, compress: Callable[[], object] | None = None) -> None:
        """Add the hills, and when a compression falls due call `compress`, by default our own."""
        points, columns = self.bias.domain.forward(hills.values), self.bias.height_columns()
        for name, term in self.bias.named_terms().items():
            if term.takes_hills():
                term.add_hills(points, hills.heights[:, columns[name]])
        if self.ladder is not None and hills.potential is not None:
            self.ladder.learn(hills.potential.cpu().numpy())
        self.bias.revision += 1
        if self.hills_until_compression() <= 0:
            (compress or self.compress)()

    def hills_until_compression(self) -> float:
        """Infinite if no train takes hills."""
        if not any(term.trains() for term in self.bias.learning_terms()):
            return math.inf
        return self.compress_every - self.n_pending

    def _trains(self) -> list[HillTrain]:
        """The trains that take hills, or else the joint one that an earlier run has left."""
        trains = [train for term in self.bias.learning_terms() for train in term.trains()]
        return trains or ([self.bias.joint] if "joint" in self.bias.terms else [])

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
                    "widen the bounds or add a wall",
                    bears_on_results=False,  # the analysis counts such frames
                )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"journal": None, "last_folder": None}  # a copy is new

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "compressor" in state["_modules"]:
            version_1.upgrade_pickled_metadynamics(state)
        super().__setstate__({"journal": None, "last_folder": None} | state)
        if "ladder" not in self._modules:
            self.ladder = None
        LIVING.add(self)
        self.version = torch.full_like(self.version, state_checks.STATE_VERSION)
        if "blueprint" not in state:  # before version 3
            term = self.bias.named_terms()["joint"]
            joint = JointHills(term.height, term.bias_factor, self.sigma)
            settings = self.parallel_bias, self.smoothing, self.basis_size, self.sketch, self.kT
            self.blueprint = Blueprint(self.cvs.axes, joint, *settings)
            self.bias.make_joint = self.blueprint.joint_term

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Not a buffer, since an engine may name the units later.
        scales = state_checks.scales_of(self.kT, self.units)
        destination[prefix + "scales"] = scales.to(self.device)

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
        if self.ladder is not None:
            self.ladder.check_state(state_dict.get(prefix + "ladder.extent"))
        version_1.move_keys(
            state_dict, prefix + "compressor.", f"{prefix}bias.{version_1.JOINT}compressor."
        )
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)
