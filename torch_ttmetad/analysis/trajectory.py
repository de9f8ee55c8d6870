"""The CVs and the statistical weight of each frame of a trajectory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config.measuring import measure_frames
from ..cvs.base import CollectiveVariable
from ..cvs.collection import checked_like
from ..errors import InputError, warn, whole_number
from ..io.trajectories import frame_steps
from ..kernels.compiled_bias import CompiledBias
from ..store.run_folder import RunFolder
from .alignment import Alignment, Placement
from .frames import hills_before
from .weights import WeightedRun, normalised

_FIRST_STEP = "--first-step (first_step in Python)"


@dataclass(frozen=True)
class FrameWeights:
    """The frames of a trajectory, as `Ensemble.weigh_trajectory` returns them.

    Attributes:
        names: Of the CVs, biased and then logged.
        steps: `(frames,)`: the engine's step.
        values: `(frames, CVs)`, measured in the trajectory, in the run's length unit and radians.
        weights: `(frames,)`, with sum 1; 0 for a frame that is left out or from outside the run.
    """

    names: list[str]
    steps: np.ndarray
    values: np.ndarray
    weights: np.ndarray


def measure_trajectory(
    folder: RunFolder, universe: Any, cvs: Sequence[CollectiveVariable] | None
) -> np.ndarray:
    """The (frames, CVs) values of a trajectory, in the run's units."""
    metad, periodic = folder.empty_metad, folder.settings.periodic or [True] * 3
    batches = measure_frames(checked_like(metad.all_cvs, cvs), universe, metad.units, periodic)
    return np.concatenate(list(batches))


def _verified(
    alignment: Alignment, steps: np.ndarray, may_shift: bool
) -> tuple[np.ndarray, Placement]:
    """OpenMM's files count steps from when their reporter was added, so those may need a shift."""
    placement = alignment.place(steps)
    mismatch = alignment.mismatch(placement)
    if placement.on_row.any() and not mismatch:
        return steps, placement
    shift = alignment.find_shift(steps)
    if shift is not None and may_shift:
        return steps + shift, alignment.place(steps + shift)
    if shift is not None:
        raise InputError(
            f"{mismatch or 'no frame falls on a COLVAR row'}; the frames agree with COLVAR if "
            f"{_FIRST_STEP} is {steps[0] + shift}, not {steps[0]}"
        )
    if mismatch:
        raise InputError(
            f"{mismatch}; check the topology, the walker, the box and the frames' steps, taken to "
            f"start at {steps[0]}: {_FIRST_STEP} changes that"
        )
    warn(
        f"no frame falls on a COLVAR row, so the frames' steps could not be verified; if they do "
        f"not start at {steps[0]}, give {_FIRST_STEP}"
    )
    return steps, placement


def _replayed_bias(run: WeightedRun, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    if run.folder.empty_metad.ladder is not None:
        raise InputError(
            "under a ladder a frame's weight needs its energy, which only COLVAR has: expected "
            f"frames at multiples of its stride, {run.folder.settings.stride} steps"
        )
    if run.folder.settings.external_bias:
        raise InputError("an exported file drove this run: expected frames on COLVAR rows only")
    bias, kernel = np.empty(len(values)), None
    for count, metad in run.folder.history(run.hills, np.unique(seen), exact=True):
        kernel = kernel or CompiledBias(metad.bias, metad.walls, values.shape[1])
        kernel.refresh()
        rows = slice(*np.searchsorted(seen, [count, count + 1]))
        bias[rows] = kernel(values[rows])[1] / metad.kT
    return bias


def weigh_trajectory(
    run: WeightedRun,
    universe: Any,
    every: int | None,
    first_step: int | None,
    walker: int,
    cvs: Sequence[CollectiveVariable] | None,
) -> FrameWeights:
    folder = run.folder
    whole_number(walker, "walker", 0, folder.settings.walkers - 1)
    timeline = folder.read_timeline(walker)
    if folder.settings.batch > 1 or not timeline.segments:
        raise InputError(f"{folder.path}: expected a run of LAMMPS, ASE or OpenMM")
    values = measure_trajectory(folder, universe, cvs)
    if every is None:
        steps = frame_steps(universe)
    else:
        steps = timeline.segments[0].step + whole_number(every, "every") * np.arange(len(values))
    if first_step is not None:
        steps = steps - steps[0] + whole_number(first_step, "first_step", 0)
    is_own = run.all_frames.walker == walker
    uses = np.bincount(run.rows, minlength=len(is_own))[is_own]
    if not uses.any():
        raise InputError(f"walker: none of the frames that were kept is from walker {walker}")
    rows = run.all_frames[is_own]
    alignment = Alignment(folder.axes, timeline, rows, values)
    steps, placement = _verified(alignment, steps, every is None and first_step is None)

    times = placement.times + alignment.half_step
    end = rows.time[-1] + folder.settings.stride * timeline.segments[-1].timestep
    end = min(end, run.until + 2 * alignment.half_step)
    # A frame between two rows is kept or left out with the earlier one.
    uses = np.append(0, uses)[np.searchsorted(rows.time, times)]
    kept = (uses > 0) & (times < end)
    if not kept.any():
        raise InputError(
            f"no frame (steps {steps[0]} to {steps[-1]}) lies in the run's kept part; "
            f"if they start at another step, give {_FIRST_STEP}"
        )
    seen = hills_before(run.hills, walker, np.nan_to_num(placement.times))
    bias, between = rows.bias[placement.nearest], kept & ~placement.on_row
    if between.any():
        bias[between] = _replayed_bias(run, values[between], seen[between])
    measured = replace(rows[placement.nearest], bias=bias, hills_seen=seen)
    log_weights = np.where(kept, run.log_weights_of(measured), -np.inf)
    log_weights[kept] += np.log(uses[kept])
    return FrameWeights(run.names, steps, values, normalised(log_weights))
