"""What the adapters of engines that call Python at each step have in common."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import InputError
from ..io.files import PathLike
from ..metadynamics import TTMetadynamics
from ..units import BOLTZMANN, Units
from .evaluator import Evaluator
from .recorder import RunRecorder, Schedule


class Adapter:
    """The bias in an engine's units. A bias whose units have no names takes the engine's."""

    def __init__(self, metad: TTMetadynamics, engine: str, units: Units, n_atoms: int) -> None:
        metad.units = metad.units.or_else(units)
        self._metad, self._engine, self.n_atoms = metad, engine, n_atoms
        self._length = units.factor("length", metad.units)
        self._energy = metad.units.factor("energy", units)
        self._evaluator = Evaluator(metad, n_atoms)
        self.atoms = self._evaluator.atoms
        self._recorder: RunRecorder | None = None

    def compute(
        self, positions: np.ndarray, box: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Positions of `atoms` -> energy, their forces, and the virial (xx, yy, zz, xy, xz, yz)."""
        evaluator = self._evaluator
        if self._recorder is None:
            evaluator.refresh()  # the user may have deposited by hand
        evaluator.positions[:], evaluator.box[:] = positions * self._length, box * self._length
        evaluator.evaluate()
        if not math.isfinite(evaluator.energy):
            raise evaluator.not_finite(None)
        forces = evaluator.forces * (self._energy * self._length)
        return evaluator.energy * self._energy, forces, evaluator.virial * self._energy

    def check_temperature(self, kelvin: float) -> None:
        """A kT in the wrong unit shows as a wrong temperature."""
        metad = self._metad
        implied = metad.kT * metad.units.to_plumed("energy") / BOLTZMANN
        if not math.isclose(implied, kelvin, rel_tol=0.01):
            raise InputError(
                f"kT: expected that of the thermostat's {kelvin:.4g} K, got {metad.kT:g} "
                f"{metad.units.energy}, which is {implied:.4g} K; check energy_unit"
            )

    def _state(self) -> tuple[np.ndarray, list[float], list[float]]:
        return self._evaluator.values[None], [self._evaluator.bias], [self._evaluator.energy]

    @contextmanager
    def recording(
        self, out: PathLike, schedule: Schedule, resume: bool, step: int, timestep: float
    ) -> Iterator[RunRecorder]:
        """Call `compute` on the present positions first. `timestep` is in ps."""
        evaluator = self._evaluator
        if self._recorder is not None:
            raise InputError(f"already recording to {self._recorder.layout.path}")
        periodic = evaluator.box.any(axis=1).tolist()
        with RunRecorder(
            self._metad, out, schedule, self._engine, resume=resume, periodic=periodic
        ) as run:
            if resume:
                run.restore(step, evaluator.values[None])
                evaluator.refresh()
                evaluator.evaluate()
            run.begin(step, timestep, *self._state())
            self._recorder, self._step = run, step
            try:
                yield run
            finally:
                self._recorder = None

    def advance(self, step: int, timestep: float) -> bool:
        """Dynamics is at `step`, just seen by `compute`. Returns whether the bias changed."""
        recorder, previous = self._recorder, self._step
        assert recorder is not None
        self._step = step
        if not previous <= step <= recorder.next_event:  # the user has set the step counter
            recorder.begin(step, timestep, *self._state())
        elif step != previous and recorder.advance(step, timestep, *self._state()):
            self._evaluator.refresh()
            return True
        return False
