"""What the adapters of engines that call Python at each step have in common."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..io.files import PathLike
from ..metadynamics import TTMetadynamics
from ..units import BOLTZMANN, Units
from .evaluator import Evaluator
from .mobility import Constraints, check_cvs_can_move
from .recorder import RunRecorder
from .schedule import Schedule
from .temperature import TemperatureCheck


class Adapter:
    """The bias in an engine's units. A bias whose units have no names takes the engine's."""

    def __init__(self, metad: TTMetadynamics, engine: str, units: Units, n_atoms: int) -> None:
        metad.units = metad.units.or_else(units)
        self._metad, self._engine, self.n_atoms = metad, engine, n_atoms
        self._units = units
        self._length = units.factor("length", metad.units)
        self._energy = metad.units.factor("energy", units)
        self._evaluator = Evaluator(metad, n_atoms)
        self.atoms = self._evaluator.atoms
        self._recorder: RunRecorder | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy lays out its own kernel, since the plan holds addresses."""
        return Adapter, (self._metad, self._engine, self._units, self.n_atoms)

    def compute(
        self, positions: np.ndarray, box: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Positions of `atoms` -> energy, their forces, and the virial (xx, yy, zz, xy, xz, yz)."""
        evaluator = self._evaluator
        evaluator.positions[:], evaluator.box[:] = positions * self._length, box * self._length
        evaluator.evaluate()
        if not math.isfinite(evaluator.energy):
            raise evaluator.not_finite(None)
        forces = evaluator.forces * (self._energy * self._length)
        return evaluator.energy * self._energy, forces, evaluator.virial * self._energy

    def temperature_check(self) -> TemperatureCheck:
        """A fresh one, in K and the engine's unit of energy."""
        metad = self._metad
        kelvin = metad.kT * metad.units.to_plumed("energy") / BOLTZMANN
        origin = f"the bias's kT of {metad.kT:.4g} {metad.units.energy}"
        return TemperatureCheck(kelvin, metad.kT * self._energy / kelvin, " K", origin)

    def require_temperature(self, kelvin: float) -> None:
        """A kT in the wrong unit shows as a wrong temperature."""
        metad, check = self._metad, self.temperature_check()
        if not check.agrees(kelvin):
            raise InputError(
                f"kT: expected that of the thermostat's {kelvin:.4g} K, got {metad.kT:g} "
                f"{metad.units.energy}, which is {check.temperature:.4g} K; check energy_unit"
            )

    def check_cvs_can_move(self, positions: np.ndarray, constraints: Constraints) -> None:
        """`positions` are (all atoms, 3), in the box that `compute` saw last."""
        device, box = self._metad.version.device, self._evaluator.box
        points = torch.tensor(positions * self._length, device=device)
        lattice = torch.tensor(box, device=device) if box.any() else None
        check_cvs_can_move(self._metad.cvs, points, lattice, constraints)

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
                evaluator.refresh()  # the CVs now have the run's choice of periodic images
                evaluator.evaluate()
                run.restore(step, evaluator.values[None])
                evaluator.refresh()
                evaluator.evaluate()
            run.begin(step, timestep, *self._evaluator.sample())
            self._recorder, self._step = run, step
            try:
                yield run
            finally:
                self._recorder = None

    def advance(self, step: int, timestep: float) -> bool:
        """Dynamics is at `step`, just seen by `compute`. Returns whether a hill was due."""
        recorder, previous = self._recorder, self._step
        assert recorder is not None
        self._step = step
        if not previous <= step <= recorder.next_event:  # the user has set the step counter
            recorder.begin(step, timestep, *self._evaluator.sample())
            return False
        return step != previous and recorder.advance(step, timestep, *self._evaluator.sample())
