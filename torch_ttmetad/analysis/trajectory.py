"""The CVs and the statistical weight of each frame of a trajectory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..cvs.base import CollectiveVariable
from ..cvs.collection import CVSet, checked_like
from ..errors import InputError, warn, whole_number
from ..io.topology import atom_ids
from ..io.trajectories import frame_steps
from ..kernels.compiled_bias import CompiledBias
from .ensemble import Ensemble
from .frames import hills_before

_MISMATCH = 0.05  # of a CV's spread: far above a trajectory's rounding, below another frame


@dataclass(frozen=True)
class FrameWeights:
    """One row for each frame. Weights sum to 1; a discarded or unbiased frame has 0."""

    names: list[str]
    steps: np.ndarray
    values: np.ndarray
    weights: np.ndarray


def _measure(ensemble: Ensemble, universe: Any, cvs: CVSet) -> np.ndarray:
    folder = ensemble._folder
    rows = {int(atom) - 1: row for row, atom in enumerate(atom_ids(universe.atoms))}
    wanted = sorted({int(atom) for cv in cvs for atom in cv.atom_indices})
    wanted = sorted(rows) if any(cv.uses_all_atoms for cv in cvs) else wanted
    if missing := [atom + 1 for atom in wanted if atom not in rows]:
        raise InputError(
            f"the CVs use atom {missing[0]}, which is not among the topology's {len(rows)}"
        )
    scale = folder.empty_metad.units.from_angstrom()
    periodic = np.array(folder.settings.periodic or [True] * 3)[:, None]
    positions, values = torch.zeros(wanted[-1] + 1, 3, dtype=torch.float64), []
    slots, chosen = torch.tensor(wanted), [rows[atom] for atom in wanted]
    for frame in universe.trajectory:
        positions[slots] = torch.from_numpy(frame.positions[chosen]).double() * scale
        box = None
        if frame.dimensions is not None and periodic.any():
            box = torch.from_numpy(frame.triclinic_dimensions * periodic).double() * scale
        values.append(cvs(positions, box).detach().numpy())
    return np.array(values)


def _times(segments: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Our time at each step, or NaN. Where the counter was reset, frames keep their order."""
    lengths = np.append(np.diff(segments["clock"]), 0 if segments["is_end"][-1] else np.inf)
    times, current, latest = np.full(len(steps), np.nan), 0, -1.0
    for frame, step in enumerate(steps):
        for k in range(current, len(segments)):
            offset = step - segments["step"][k]
            time = segments["time"][k] + offset * segments["timestep"][k]
            if 0 <= offset <= lengths[k] and time >= latest - segments["timestep"][k] / 2:
                times[frame], current, latest = time, k, time
                break
    return times


def _check_alignment(ensemble: Ensemble, measured: np.ndarray, logged: np.ndarray) -> None:
    if not len(logged):
        warn("no frame falls on a COLVAR row, so the frames' steps could not be verified")
        return
    for axis, gap, values in zip(
        ensemble._axes, (measured - logged).T, ensemble.values.T, strict=True
    ):
        gap = axis.shortest(gap)
        if np.quantile(np.abs(gap), 0.9) > _MISMATCH * values.std() + 1e-4:
            raise InputError(
                f"CV '{axis.name}' in the trajectory differs from COLVAR by up to "
                f"{np.abs(gap).max():.2g}; check the topology, the walker and the frames' steps"
            )


def _replayed_bias(ensemble: Ensemble, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    folder = ensemble._folder
    if folder.settings.external_bias:
        raise InputError("an exported file drove this run: expected frames on COLVAR rows only")
    bias, kernel = np.empty(len(values)), None
    for count, metad in folder.history(ensemble._hills, np.unique(seen), exact=True):
        kernel = kernel or CompiledBias(metad.bias, metad.walls, values.shape[1])
        kernel.refresh()
        rows = slice(*np.searchsorted(seen, [count, count + 1]))
        bias[rows] = kernel(values[rows])[1] / metad.kT
    return bias


def weigh_trajectory(
    ensemble: Ensemble,
    universe: Any,
    every: int | None,
    first_step: int | None,
    walker: int,
    cvs: Sequence[CollectiveVariable] | None,
) -> FrameWeights:
    folder = ensemble._folder
    whole_number(walker, "walker", 0, folder.settings.walkers - 1)
    segments = folder.timeline(walker)
    if folder.settings.batch > 1 or not len(segments):
        raise InputError(f"{folder.path}: expected a run of LAMMPS, ASE or OpenMM")
    values = _measure(ensemble, universe, checked_like(folder.empty_metad.all_cvs, cvs))
    if every is None:
        steps = frame_steps(universe)
    else:
        first = int(segments["step"][0]) if first_step is None else first_step
        steps = first + whole_number(every, "every") * np.arange(len(values))
    times, tolerance = _times(segments, steps), segments["timestep"].min() / 2
    rows = ensemble._whole_run[ensemble._whole_run.walker == walker]
    nearest = np.minimum(np.searchsorted(rows.time, times - tolerance), len(rows) - 1)
    on_row = np.abs(rows.time[nearest] - times) < tolerance
    _check_alignment(ensemble, values[on_row], rows.values[nearest[on_row]])

    row_gap = folder.settings.stride * segments["timestep"][-1]
    kept = (times > ensemble.time.min() - tolerance) & (times < rows.time[-1] + row_gap - tolerance)
    if not kept.any():
        raise InputError(f"no frame (steps {steps[0]} to {steps[-1]}) lies in the run's kept part")
    seen = hills_before(ensemble._hills, walker, np.nan_to_num(times))
    bias, between = rows.bias[nearest], kept & ~on_row
    if between.any():
        bias[between] = _replayed_bias(ensemble, values[between], seen[between])
    log_weights = np.where(kept, ensemble._log_weight(bias, seen), -np.inf)
    weights = np.exp(log_weights - log_weights.max())
    return FrameWeights(ensemble.names, steps, values, weights / weights.sum())
