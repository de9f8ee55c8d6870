"""The force that adds the bias to a System, and the reporter that deposits its hills."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from openmm import NoseHooverIntegrator, PythonForce, State, System, unit
from openmm.app import Simulation, Topology

from ..checks.structure import check_bonded
from ..config.system import SystemAtoms
from ..errors import InputError, RunError, warn
from ..io.files import PathLike, replacing
from ..metadynamics import TTMetadynamics
from ..run.run import Options, Run
from ..run.source import BiasSource
from ..units import PLUMED_UNITS
from .callback import BiasCallback
from .system import Thermometer, applied_groups, bonds_of, constraints_of, described, masses_of


class MetadynamicsForce:
    """Adds the bias to an OpenMM System. Make it before the Simulation.

    A copy of the System, by `copy`, `pickle` or `XmlSerializer`, shares this bias. In another
    process it has the bias as it was when this force was made, and warns of that.

    Args:
        system: An OpenMM System that has its particles and its other forces.
        metad: The bias, or the path of a config. A bias whose units have no names takes kJ/mol
            and nm.
        topology: The System's, for a config that chooses atoms by element; else the masses tell.

    Attributes:
        metad (TTMetadynamics): The living bias.
        force (openmm.PythonForce): What was added to the System.

    Examples:
        >>> import openmm
        >>> from openmm.app import Simulation, Topology
        >>> from torch_ttmetad import Position, TTMetadynamics
        >>> from torch_ttmetad.openmm import MetadynamicsForce
        >>> x = Position("x", 0, "x", bounds=(-1, 1))
        >>> metad = TTMetadynamics([x], sigma=0.05, height=1.0, bias_factor=5, kT=2.494)  # 300 K
        >>> system = openmm.System()
        >>> index = system.addParticle(40.0)
        >>> bias = MetadynamicsForce(system, metad)
        >>> simulation = Simulation(Topology(), system, openmm.LangevinIntegrator(300, 1, 0.002))
        >>> simulation.context.setPositions([[0, 0, 0]])
        >>> with bias.record(simulation, "run", pace=10):
        ...     simulation.step(30)
        >>> metad.n_hills
        3
    """

    def __init__(
        self, system: System, metad: TTMetadynamics | PathLike, topology: Topology | None = None
    ) -> None:
        self._source = BiasSource(metad, "openmm", PLUMED_UNITS)
        n_particles = system.getNumParticles()
        self.metad = self._source.build(n_particles, lambda: described(system, topology))
        if self.metad.ladder is not None:
            raise InputError(
                "multithermal: OpenMM gives a force no way to scale the others; leave the ladder "
                "out, or use LAMMPS, ASE or TorchSim"
            )
        is_periodic = system.usesPeriodicBoundaryConditions()
        self._callback = BiasCallback(self.metad, n_particles, is_periodic)
        self.force = PythonForce(self._callback, {}, self._callback.adapter.atoms.tolist())
        self.force.setUsesPeriodicBoundaryConditions(is_periodic)
        system.addForce(self.force)

    @contextmanager
    def record(
        self,
        simulation: Simulation,
        out: PathLike,
        *,
        pace: int | None = None,
        stride: int | None = None,
        walkers: int | None = None,
        resume: bool = False,
        start_from: PathLike | None = None,
        frozen: bool = False,
    ) -> Iterator[None]:
        """A context in which the steps of `simulation.step` deposit hills and are recorded.

        SIGTERM or Ctrl-C ends the block and the program, with the checkpoint stop.chk in `out`.

        Args:
            simulation: An `openmm.app.Simulation` of the System, with its positions set.
            out: The run folder, which must be new or empty unless the run resumes.
            pace: Steps between hills. A `TTMetadynamics` needs it; a config gives its own `pace`,
                `stride` and `walkers`, and refuses them here.
            stride: Steps between COLVAR rows; by default 100, or `pace` if that is less.
            walkers: The number of MPI ranks, each a walker.
            resume: Go on in `out`. First load a checkpoint of the simulation.
            start_from: The folder of a run of any engine, whose bias replaces this one.
            frozen: The bias acts, but no hills fall.

        Raises:
            InputError: If the integrator is over 1% from the bias's `kT`, or would not apply the
                force exactly once.
        """

        def save_restart() -> str:
            with replacing(path := run.own_path("stop.chk")) as stream:
                simulation.saveCheckpoint(stream)
            return f"to go on, load the checkpoint {path} and resume"

        callback, adapter = self._callback, self._callback.adapter
        with Run(
            self._source, out, Options(pace, stride, walkers, resume, start_from, frozen)
        ) as run:
            callback.findings = run.findings
            with run.findings:
                thermometer = self._check(simulation)
            start = (
                simulation.currentStep,
                _timestep(simulation),
                adapter.sample_afresh,
                save_restart,
            )
            run.start(self.metad, *start, periodic=adapter.periodic())
            reporter = _Reporter(simulation, callback, run, thermometer)
            # First, so that a checkpoint is never ahead of the run folder.
            simulation.reporters.insert(0, reporter)
            try:
                yield
            finally:
                simulation.reporters[:] = [r for r in simulation.reporters if r is not reporter]
            reporter.report(simulation, _positions(simulation))

    def _check(self, simulation: Simulation) -> Thermometer:
        callback, adapter, source = self._callback, self._callback.adapter, self._source
        system, integrator = simulation.system, simulation.integrator
        state = _positions(simulation)
        if system.getNumParticles() != adapter.n_atoms:
            raise InputError(
                f"expected a Simulation of the {adapter.n_atoms} particles that the System had "
                f"when this force was made, found {system.getNumParticles()}"
            )
        adapter.check_again()
        callback.compute(state, adapter.atoms)
        if problem := _why_not_applied(simulation, callback):
            raise InputError(problem)
        others = _called(simulation, callback.others(), applied_groups(simulation))
        source.check_is_alone([one.metad for one in others], "make a new System for each bias")
        if system.usesPeriodicBoundaryConditions() and not callback.is_periodic:
            warn(
                "the System became periodic after this force was made, so the CVs ignore the box; "
                "add the MetadynamicsForce last"
            )
        is_idle = (
            isinstance(integrator, NoseHooverIntegrator) and not integrator.getNumThermostats()
        )
        if hasattr(integrator, "getTemperature") and not is_idle:
            source.require_temperature(integrator.getTemperature() / unit.kelvin)
        masses = masses_of(system)
        constraints = constraints_of(system, masses)
        positions = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
        adapter.check_cvs_can_move(positions, constraints)
        bonds = bonds_of(simulation, constraints.rigid_pairs)
        source.check_structure(
            lambda: SystemAtoms(np.arange(1, len(masses) + 1), masses, bonds=bonds + 1)
        )
        check_bonded(self.metad.all_cvs, bonds + 1, first_number=0)
        check = source.temperature_check()
        thermometer = Thermometer(simulation, check, masses, constraints.rigid_pairs)
        thermometer.check_set_points()
        thermometer.sample_if_due(simulation.currentStep)
        return thermometer


def _called(
    simulation: Simulation, callbacks: list[BiasCallback], groups: int
) -> list[BiasCallback]:
    """The callbacks that act in these force groups, a bit mask; found by asking for the energy."""
    before = [one.n_calls for one in callbacks]
    simulation.context.getState(energy=True, groups={k for k in range(32) if groups >> k & 1})
    return [one for one, count in zip(callbacks, before, strict=True) if one.n_calls > count]


def _why_not_applied(simulation: Simulation, callback: BiasCallback) -> str | None:
    """Why the integrator would not apply the bias exactly once."""
    twins = [one for one in callback.others() if one.metad is callback.metad]
    acting = _called(simulation, [callback, *twins], applied_groups(simulation))
    if acting == [callback]:
        return None
    if callback in acting:
        return "the System has two forces of this bias, which would act twice; expected one"
    if not _called(simulation, [callback], 0xFFFFFFFF):
        return "expected a Simulation made after this force was added to its System, and with it"
    group = next(k for k in range(32) if _called(simulation, [callback], 1 << k))
    return (
        f"the integrator does not apply force group {group}, so the bias would not act; "
        "expected a group that it integrates (bias.force.setForceGroup)"
    )


class _Reporter:
    """Stops the simulation at the run's events, and notices steps that passed it by."""

    def __init__(
        self, simulation: Simulation, callback: BiasCallback, run: Run, meter: Thermometer
    ) -> None:
        self._callback, self._run, self._thermometer = callback, run, meter
        self._step, self._n_calls = simulation.currentStep, callback.n_calls
        self._time = simulation.context.getTime()
        self._has_warned = False

    def describeNextReport(self, simulation: Simulation) -> dict[str, Any]:
        step = simulation.currentStep
        if step >= self._run.next_event and self._has_stepped(simulation, step):
            self.report(simulation, _positions(simulation))
        self._run.stop_if_asked()  # here, since the other reporters have seen this step
        steps = max(1, self._run.next_event - step)
        return {"steps": steps, "periodic": False, "include": ["positions"]}

    def report(self, simulation: Simulation, state: State) -> None:
        with self._run.findings:
            self._report(simulation, state)

    def _report(self, simulation: Simulation, state: State) -> None:
        callback, step = self._callback, simulation.currentStep
        if step > self._run.next_event:
            self._warn_of_missed_steps(simulation, step)
        # With too few calls, a checkpoint was loaded or the force has been taken away.
        if self._lacks_calls(step) and (problem := _why_not_applied(simulation, callback)):
            raise RunError(f"step {step}: {problem}")
        callback.compute(state, callback.adapter.atoms)
        if self._run.follow(step, _timestep(simulation), callback.adapter.sample()):
            self._thermometer.check_set_points()
        self._thermometer.sample_if_due(step)
        self._step, self._n_calls, self._time = step, callback.n_calls, state.getTime()

    def _has_stepped(self, simulation: Simulation, step: int) -> bool:
        """Whether dynamics led here, and not a checkpoint or a counter that was set."""
        return not self._lacks_calls(step) and simulation.context.getTime() != self._time

    def _lacks_calls(self, step: int) -> bool:
        return bool(self._callback.n_calls - self._n_calls < step - self._step)

    def _warn_of_missed_steps(self, simulation: Simulation, step: int) -> None:
        settings = self._run.settings
        intervals = [settings.stride] if settings.frozen else [settings.stride, settings.pace]
        has_missed = any(step // every > self._step // every for every in intervals)
        if has_missed and not self._has_warned and self._has_stepped(simulation, step):
            self._has_warned = True
            warn(
                f"steps {self._step} to {step} went by that record() did not see, with no hills "
                "and no COLVAR rows; expected simulation.step(), not integrator.step(), and "
                "simulation.reporters to be added to, not replaced"
            )


def _positions(simulation: Simulation) -> State:
    return simulation.context.getState(positions=True)


def _timestep(simulation: Simulation) -> float:
    return float(simulation.integrator.getStepSize() / unit.picosecond)
