"""Whether the biased CVs can move at all."""

from collections.abc import Iterator

import numpy as np

from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.runtime.evaluator import Evaluator
from torch_ttmetad.runtime.processes import Processes

# Changes of a CV, in units of its sigma.
_ROUNDING = 1e-10
_CONSTRAINED = 1e-3  # fix shake holds a bond only to its tolerance
_STEPS_TO_MOVE = 200


class MotionWatch:
    """Goes by what happens, so it needs to know neither the integrators nor the constraints."""

    def __init__(
        self, api: LammpsApi, processes: Processes, metad: TTMetadynamics, evaluator: Evaluator
    ) -> None:
        self._api, self._processes, self._evaluator = api, processes, evaluator
        self._sigma = np.array(metad.sigma)
        self._names = [axis.name for axis in metad.cvs.axes]
        self._rows = [
            np.isin(evaluator.atoms, cv.atom_indices.tolist()) | cv.uses_all_atoms
            for cv in metad.all_cvs
            for _ in cv.axes
        ][: len(self._names)]
        self.restart()

    def restart(self) -> None:
        self._samples: list[tuple[int, np.ndarray, np.ndarray]] = []

    def sample(self, steps: int, moves_by_velocity: bool) -> Iterator[str]:
        """`steps` counts biased dynamics. Monte Carlo moves do not go by velocities."""
        evaluator = self._evaluator
        velocities = self._api.by_id(evaluator.atoms + 1, self._api.vectors("v"), self._processes)
        values = evaluator.values[: len(self._names)] / self._sigma
        self._samples = [*self._samples[-2:], (steps, values, velocities)]
        if len(self._samples) < 2:
            return
        then, old_values, old_velocities = self._samples[-2]
        is_stuck = abs(values - old_values) < _ROUNDING
        if len(self._samples) == 3 and steps - self._samples[0][0] >= _STEPS_TO_MOVE:
            is_stuck |= np.ptp([sample[1] for sample in self._samples], axis=0) < _CONSTRAINED
        for name, rows, stuck in zip(self._names, self._rows, is_stuck, strict=True):
            is_steady = moves_by_velocity and (velocities[rows] == old_velocities[rows]).all()
            is_deaf = is_steady and (evaluator.forces[rows].any() or not velocities[rows].any())
            if stuck or is_deaf:
                yield (
                    f"CV '{name}' has not responded to any force in {steps - then} steps; expected "
                    "a fix to integrate its atoms, and none to freeze them or hold them rigid"
                )
