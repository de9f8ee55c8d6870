"""The bias of one configuration in NumPy, for engines that call Python at each step."""

import math
from typing import Any

import numpy as np
import torch

from ..checks.mobility import Constraints, check_cvs_can_move
from ..metadynamics import TTMetadynamics
from ..units import Units
from .evaluator import Evaluator
from .sample import Sample


class Adapter:
    """The bias in an engine's units. Its own must have names."""

    def __init__(self, metad: TTMetadynamics, units: Units, n_atoms: int) -> None:
        self._metad, self._units, self.n_atoms = metad, units, n_atoms
        self._length = units.factor("length", metad.units)
        self._energy = metad.units.factor("energy", units)
        self._evaluator = Evaluator(metad, n_atoms)
        self.atoms, self.check_again = self._evaluator.atoms, self._evaluator.check_again
        self.sample = self._evaluator.sample  # of the last `compute`

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy lays out its own kernel, since the plan holds addresses."""
        return Adapter, (self._metad, self._units, self.n_atoms)

    def compute(
        self, positions: np.ndarray, box: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Positions of `atoms` -> energy, their forces, and the virial in the order of VOIGT."""
        evaluator = self._evaluator
        evaluator.positions[:], evaluator.box[:] = positions * self._length, box * self._length
        evaluator.evaluate()
        if not math.isfinite(evaluator.energy):
            raise evaluator.not_finite(None)
        forces = evaluator.forces * (self._energy * self._length)
        return evaluator.energy * self._energy, forces, evaluator.virial * self._energy

    def sample_afresh(self) -> Sample:
        """Evaluate the last positions again, with the bias and the CVs' anchors as they are now."""
        self._evaluator.refresh()
        self._evaluator.evaluate()
        return self.sample()

    def periodic(self) -> list[bool]:
        """Which directions of the last box are periodic."""
        return [bool(row.any()) for row in self._evaluator.box]

    def check_cvs_can_move(self, positions: np.ndarray, constraints: Constraints) -> None:
        """`positions` are (all atoms, 3), in the box that `compute` saw last."""
        device, box = self._metad.device, self._evaluator.box
        points = torch.tensor(positions * self._length, device=device)
        lattice = torch.tensor(box, device=device) if box.any() else None
        check_cvs_can_move(self._metad.cvs, points, lattice, constraints)
