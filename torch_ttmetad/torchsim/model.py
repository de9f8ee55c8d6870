"""The model that adds the bias to another's results."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from torch import Tensor, nn
from torch_sim import SimState
from torch_sim.models.interface import ModelInterface

from ..errors import InputError
from ..forces.batch import check_route
from ..io.files import PathLike
from ..metadynamics import TTMetadynamics
from ..run.batch import BatchRun
from ..run.run import Options
from ..run.source import BiasSource
from .bias import UNITS
from .dynamics import RecordedDynamics
from .integrators import name_of, watched
from .results import BiasedResults


class MetadynamicsModel(ModelInterface):
    """A TorchSim model: the results of another, with the bias added to energy, forces and stress.

    Each system of a batch is a walker. A call never deposits: hills fall inside `record`, on the
    steps of its integrator.

    Args:
        model: Any TorchSim model. Its other results pass through. In `energies` and `stresses`,
            the atoms of the CVs share the bias's part equally.
        metad: The bias, or the path of a config. A CV's atoms are counted within each system.
            A bias whose units have no names takes eV and angstrom.
        forces: How the bias's forces are computed: by the compiled kernel on the CPU, or by
            autograd on the device of `metad`. None takes whichever should be faster.

    Attributes:
        model (ModelInterface): The inner one.
        unbiased (dict): Its last results, which neither the bias nor a ladder has touched.

    Examples:
        In 20 steps, each of 4 dimers leaves 2 hills:

        >>> import torch
        >>> import torch_sim as ts
        >>> from ase import Atoms, units
        >>> from torch_sim.models.morse import MorseModel
        >>> from torch_ttmetad import Distance, TTMetadynamics
        >>> from torch_ttmetad.torchsim import MetadynamicsModel
        >>> d = Distance("d", (0, 1), bounds=(2, 8))
        >>> metad = TTMetadynamics([d], sigma=0.2, height=0.001, bias_factor=5, kT=20 * units.kB)
        >>> morse = MorseModel(3.8, 0.01, 1.5, dtype=torch.float64, compute_forces=True)
        >>> model = MetadynamicsModel(morse, metad)
        >>> dimers = [Atoms("Ar2", [[0, 0, 0], [3.8, 0, 0]], cell=[30, 30, 30], pbc=True)] * 4
        >>> langevin = getattr(ts, "Integrator", ts).nvt_langevin  # TorchSim 0.3 has no Integrator
        >>> with model.record(langevin, "run", pace=10) as integrator:
        ...     last = ts.integrate(
        ...         dimers, model, integrator=integrator, n_steps=20, temperature=20, timestep=0.005
        ...     )
        >>> metad.n_hills
        8
    """

    def __init__(
        self,
        model: ModelInterface,
        metad: TTMetadynamics | PathLike,
        *,
        forces: Literal["compiled", "autograd"] | None = None,
    ) -> None:
        super().__init__()
        check_route(forces)
        if isinstance(model, MetadynamicsModel) and model.adds(metad):
            raise InputError(
                "model: it already adds this bias, which would act twice; "
                "expected the bare one, its .model"
            )
        if not (callable(model) and hasattr(model, "device") and hasattr(model, "dtype")):
            raise InputError(f"model: expected a TorchSim model, found {type(model).__name__}")
        self.model = model
        self._source = BiasSource(metad, "torchsim", UNITS)
        self._results = BiasedResults(self._source, forces)

    @property
    def metad(self) -> TTMetadynamics:
        """The living bias. A config becomes one at the first call, for that state's atoms."""
        if self._source.metad is None:
            raise InputError("metad: a config needs its atoms; first call this model on a state")
        return self._source.metad

    @property
    def unbiased(self) -> dict[str, Tensor]:
        return self._results.unbiased

    def adds(self, metad: TTMetadynamics | PathLike) -> bool:
        """Whether this model adds that bias, or that config's."""
        return self._source.is_from(metad)

    @property
    def device(self) -> Any:
        return self.model.device

    @property
    def dtype(self) -> Any:
        return self.model.dtype

    @property
    def compute_stress(self) -> bool:
        return bool(self.model.compute_stress)

    @compute_stress.setter
    def compute_stress(self, wanted: bool) -> None:
        self.model.compute_stress = wanted

    @property
    def compute_forces(self) -> bool:
        return bool(self.model.compute_forces)

    @compute_forces.setter
    def compute_forces(self, wanted: bool) -> None:
        self.model.compute_forces = wanted

    @property
    def memory_scales_with(self) -> Any:
        return getattr(self.model, "memory_scales_with", "n_atoms_x_density")

    def forward(self, state: SimState | dict[str, Any], **options: Any) -> dict[str, Tensor]:
        """The biased results, as `model(state)`.

        Args:
            state: A `SimState` of copies of one system, or a dict of its fields.
            **options: Passed on to the inner model.

        Returns:
            The inner model's results, among them `energy` `(systems,)`, `forces` `(atoms, 3)` and
                perhaps `stress` `(systems, 3, 3)`, in eV and angstrom.
        """
        if isinstance(state, dict):
            state = SimState(
                **{"masses": state["positions"].new_ones(len(state["positions"]))} | state
            )
        return self._results.of(state, lambda: self.model(state, **options))

    @contextmanager
    def record(
        self,
        integrator: Any,
        out: PathLike,
        *,
        pace: int | None = None,
        stride: int | None = None,
        walkers: int | None = None,
        resume: bool = False,
        step: int | None = None,
        start_from: PathLike | None = None,
        frozen: bool = False,
    ) -> Iterator[Any]:
        """A context with an integrator whose steps deposit hills, each system's, and are recorded.

        SIGTERM or Ctrl-C ends the block and the program, ready to resume.

        Args:
            integrator: One of TorchSim's, such as `Integrator.nvt_langevin`.
            out: The run folder, which must be new or empty unless the run resumes.
            pace: Steps between hills. A `TTMetadynamics` needs it; a config gives its own `pace`,
                `stride` and `walkers`, and refuses them here.
            stride: Steps between COLVAR rows; by default 100, or `pace` if that is less.
            walkers: The systems of all MPI ranks together, if several ranks share the bias.
            resume: Go on in `out`, with the positions, cells, momenta and `rng` that it saved last.
            step: That of the first state, by default 0. With `resume`, go on from that state of
                yours, such as a trajectory's frame, and not from the saved one.
            start_from: The folder of a run of any engine, whose bias replaces this one.
            frozen: The bias acts, but no hills fall.

        Yields:
            The integrator to use in place of `integrator`, in `integrate` or a loop of your own.
        """
        with BatchRun(
            self._source, out, Options(pace, stride, walkers, resume, start_from, frozen)
        ) as run:
            dynamics = RecordedDynamics(run, self._results, name_of(integrator), step, _biases_in)
            yield watched(integrator, dynamics.on_init, dynamics.on_step)
            dynamics.finish()


def _biases_in(model: object) -> list[TTMetadynamics | None]:
    """The biases that a model adds, itself or through those that it holds."""
    parts = model.modules() if isinstance(model, nn.Module) else []
    return [part._source.metad for part in parts if isinstance(part, MetadynamicsModel)]  # noqa: SLF001
