"""Whether the biased CVs can move at all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_ttmetad.cvs.graph import sources_of
from torch_ttmetad.cvs.neighbours import NeighbourCV
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.run.processes import Processes

# Changes of a CV, in units of its sigma.
_ROUNDING = 1e-10
_CONSTRAINED = 1e-3  # fix shake holds a bond only to its tolerance
_STEPS_TO_MOVE = 200
_NEGLIGIBLE = 1e-6  # as a length, a force in kT per length, or a share of a velocity


class _Sample(NamedTuple):
    steps: int
    values: np.ndarray  # of the biased CVs, in units of sigma
    positions: np.ndarray
    velocities: np.ndarray


class MotionWatch:
    """Goes by what happens, so it needs to know neither the integrators nor the constraints."""

    def __init__(
        self, api: LammpsApi, processes: Processes, metad: TTMetadynamics, evaluator: Evaluator
    ) -> None:
        self._api, self._processes, self._evaluator = api, processes, evaluator
        self._sigma, self._kT = np.array(metad.sigma), metad.kT
        self._names = [axis.name for axis in metad.cvs.axes]
        columns = {axis.name: k for k, axis in enumerate(metad.all_axes)}
        self._rows, self._cutoff_columns = [], {}
        for name in self._names:
            sources = sources_of([name], metad.all_cvs)
            rows = np.full(len(evaluator.atoms), any(cv.uses_all_atoms for cv in sources))
            for cv in sources:
                rows |= np.isin(evaluator.atoms, cv.atom_indices.tolist())
            self._rows.append(rows)
            if all(isinstance(cv, NeighbourCV) and cv.cutoff for cv in sources):
                self._cutoff_columns[name] = [columns[cv.name] for cv in sources]
        self.restart()

    def restart(self) -> None:
        self._samples: list[_Sample] = []

    def sample(self, steps: int, moves_by_velocity: bool) -> Iterator[str]:
        """`steps` counts biased dynamics. Monte Carlo moves do not go by velocities."""
        api, evaluator = self._api, self._evaluator
        velocities, forces = (
            api.by_id(evaluator.atoms + 1, api.vectors(name), self._processes) for name in "vf"
        )
        values = evaluator.values[: len(self._names)] / self._sigma
        now = _Sample(steps, values, evaluator.positions.copy(), velocities)
        self._samples = [*self._samples[-2:], now]
        if len(self._samples) < 2:
            return
        then = self._samples[-2]
        is_constant = abs(now.values - then.values) < _ROUNDING
        if len(self._samples) == 3 and steps - self._samples[0].steps >= _STEPS_TO_MOVE:
            is_constant |= np.ptp([each.values for each in self._samples], axis=0) < _CONSTRAINED
        is_pushed = abs(forces) + abs(evaluator.forces) > _NEGLIGIBLE * self._kT
        has_moved = abs(now.positions - then.positions) > _NEGLIGIBLE
        # Atoms that nothing pushes may well rest, or coast.
        for name, rows, constant in zip(self._names, self._rows, is_constant, strict=True):
            if constant and (cause := self._why_constant(name, rows)):
                yield f"CV '{name}' has not changed in {steps - then.steps} steps; {cause}"
                continue
            if not rows.any():
                continue
            if change := abs(now.velocities[rows] - then.velocities[rows]).max():
                is_jostled = change > _NEGLIGIBLE * abs(velocities[rows]).max()
                is_stuck = constant and is_jostled and has_moved[rows].any()
            else:
                stays = (now.positions[rows] == then.positions[rows]).all()
                should_move = is_pushed[rows].any() or (stays and velocities[rows].any())
                is_stuck = moves_by_velocity and should_move
            if is_stuck:
                yield (
                    f"CV '{name}' has not responded to any force in {steps - then.steps} steps; "
                    "expected a fix to integrate its atoms, and none to freeze them or hold them "
                    "rigid"
                )

    def _why_constant(self, name: str, rows: np.ndarray) -> str | None:
        """A cause that does not lie in how its atoms are integrated."""
        if not rows.any():
            return "it acts through the pressure alone, so expected a barostat"
        columns = self._cutoff_columns.get(name)
        if columns and abs(self._evaluator.values[columns]).max() < _NEGLIGIBLE:
            return "no pair is within its cutoff, and until one is the bias cannot push it"
        return None
