"""A run's frames with the statistical weights that undo its bias."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..errors import InputError, real_number, suggest
from ..store.run_folder import RunFolder
from .defaults import METHODS
from .frames import Frames, read_frames
from .offsets import NO_OFFSETS, Offsets, estimate_offsets


@dataclass(frozen=True)
class WeightedRun:
    """`frames` are those of `all_frames` that count; `hills` is the run's log of hills."""

    folder: RunFolder
    method: str
    discard: float
    all_frames: Frames
    frames: Frames
    hills: np.ndarray
    offsets: Offsets

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.folder.axes]

    @cached_property
    def log_weights(self) -> np.ndarray:
        return self.offsets.log_weights(self.frames.bias, self.frames.hills_seen)

    @property
    def weights(self) -> np.ndarray:
        return normalised(self.log_weights)

    @property
    def effective_sample_size(self) -> float:
        return float(1 / np.square(self.weights).sum())

    def log_weights_without_walls(self, names: Sequence[str]) -> np.ndarray:
        """With the walls on these CVs undone too."""
        metad = self.folder.empty_metad
        chosen = [k for k, wall in enumerate(metad.walls.settings) if wall.cv in names]
        if not chosen:
            return self.log_weights
        energies = metad.walls.each(torch.from_numpy(self.frames.values))[:, chosen].sum(1)
        return self.log_weights + energies.numpy() / metad.kT

    def subset(self, rows: slice | np.ndarray) -> "WeightedRun":
        """Some of the frames, with the offsets that all of them gave."""
        return replace(self, frames=self.frames[rows])


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def weigh_run(folder: RunFolder, discard: float, method: str, until: float = np.inf) -> WeightedRun:
    if method not in METHODS:
        raise InputError(f"weights: unknown method '{method}'; {suggest(method, METHODS)}")
    if not 0 <= real_number(discard, "discard") < 1:
        raise InputError(f"discard: expected a fraction from 0 to below 1, found {discard:g}")
    all_frames, hills = read_frames(folder)
    if np.isfinite(until):
        all_frames = all_frames[all_frames.time <= until]
    frames = all_frames[int(discard * len(all_frames)) :]
    if not len(frames):
        raise InputError(f"{folder.path}: COLVAR has no rows yet")
    offsets = estimate_offsets(folder, hills, frames) if method == "itre" else NO_OFFSETS
    return WeightedRun(folder, method, discard, all_frames, frames, hills, offsets)
