"""TT-Metadynamics in OpenMM, as a PythonForce."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .errors import InputError
from .io.files import PathLike
from .metadynamics import TTMetadynamics
from .runtime.adapter import Adapter
from .runtime.recorder import RunRecorder, Schedule
from .units import PLUMED_UNITS

try:
    from openmm import PythonForce, unit
except ImportError as error:
    raise ImportError("OpenMM 8.6 or later is not installed: pip install '.[openmm]'") from error

__all__ = ["MetadynamicsForce"]


class MetadynamicsForce:
    """Adds the bias to `system`, as `force`. Make it before the Simulation."""

    def __init__(self, system: Any, metad: TTMetadynamics) -> None:
        self.metad = metad
        self._adapter = Adapter(metad, "openmm", PLUMED_UNITS, system.getNumParticles())
        self._is_periodic = system.usesPeriodicBoundaryConditions()
        self._n_calls = 0
        self.force = PythonForce(self._on_forces, {}, self._adapter.atoms.tolist())
        self.force.setUsesPeriodicBoundaryConditions(self._is_periodic)
        system.addForce(self.force)

    def _compute(self, state: Any, rows: Any) -> tuple[float, np.ndarray]:
        positions = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)[rows]
        box = np.zeros((3, 3))
        if self._is_periodic:
            box = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.nanometer)
        return self._adapter.compute(positions, box)[:2]

    def _on_forces(self, state: Any) -> tuple[float, np.ndarray]:
        self._n_calls += 1
        return self._compute(state, slice(None))

    @contextmanager
    def record(
        self,
        simulation: Any,
        out: PathLike,
        *,
        pace: int,
        stride: int | None = None,
        resume: bool = False,
        frozen: bool = False,
    ) -> Iterator[None]:
        """While open, `simulation.step` deposits hills and writes the run folder `out`.

        To resume, load a checkpoint of the simulation first.
        """
        calls = self._n_calls
        state = simulation.context.getState(positions=True, energy=True)
        if self._n_calls == calls:
            raise InputError("expected a Simulation made after this force was added to its System")
        self._compute(state, self._adapter.atoms)
        if hasattr(simulation.integrator, "getTemperature"):
            self._adapter.check_temperature(simulation.integrator.getTemperature() / unit.kelvin)
        schedule, step = Schedule(pace, stride, frozen=frozen), simulation.currentStep
        with self._adapter.recording(
            out, schedule, resume, step, _timestep(simulation)
        ) as recorder:
            reporter = _Reporter(self, recorder)
            # First, so that a checkpoint is never ahead of the run folder.
            simulation.reporters.insert(0, reporter)
            try:
                yield
            finally:
                simulation.reporters.remove(reporter)
            reporter.report(simulation, simulation.context.getState(positions=True))


class _Reporter:
    def __init__(self, bias: MetadynamicsForce, recorder: RunRecorder) -> None:
        self._bias, self._recorder = bias, recorder

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        steps = max(1, self._recorder.next_event - simulation.currentStep)
        return {"steps": steps, "periodic": False, "include": ["positions"]}

    def report(self, simulation: Any, state: Any) -> None:
        adapter = self._bias._adapter
        self._bias._compute(state, adapter.atoms)
        adapter.advance(simulation.currentStep, _timestep(simulation))


def _timestep(simulation: Any) -> float:
    return float(simulation.integrator.getStepSize() / unit.picosecond)
