"""A run's frames with the statistical weights that undo its bias."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..errors import InputError, abridged, real_number, suggest, warn
from ..store.run_folder import RunFolder
from .defaults import METHODS
from .frames import Frames, read_frames
from .offsets import NO_OFFSETS, Offsets, estimate_offsets


@dataclass(frozen=True)
class WeightedRun:
    """`frames` are the `rows` of `all_frames` that count; `hills` is the run's log of hills."""

    folder: RunFolder
    method: str
    discard: float
    all_frames: Frames
    frames: Frames
    hills: np.ndarray
    offsets: Offsets
    rows: np.ndarray
    until: float
    is_part: bool  # `until` or `subset` left frames out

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
        try:
            kept = self.rows[rows]
        except IndexError:
            kept = np.empty(())
        if kept.ndim != 1:
            raise InputError(
                f"rows: expected a slice, or a mask or indices of {len(self.rows)} frames, "
                f"found {abridged(repr(rows))}"
            )
        if not len(kept):
            raise InputError("rows: expected one or more frames, found none")
        if (np.diff(kept) <= 0).any():
            warn("rows: expected rising indices; errors come from blocks of time, so are now wrong")
        is_part = self.is_part or len(kept) < len(self.rows)
        return replace(self, frames=self.frames[rows], rows=kept, is_part=is_part)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def weigh_run(folder: RunFolder, discard: float, method: str, until: float = np.inf) -> WeightedRun:
    if method not in METHODS:
        raise InputError(f"weights: unknown method '{method}'; {suggest(method, METHODS)}")
    if not 0 <= real_number(discard, "discard") < 1:
        raise InputError(f"discard: expected a fraction from 0 to below 1, found {discard:g}")
    all_frames, hills = read_frames(folder)
    if not len(all_frames):
        raise InputError(f"{folder.path}: COLVAR has no rows yet")
    is_early = all_frames.time <= real_number(until, "until")
    if not is_early.any():
        start = all_frames.time.min()
        raise InputError(f"until: found {until:g}, but {folder.path} begins at time {start:g}")
    is_part = not is_early.all()
    if is_part:
        all_frames = all_frames[is_early]
    first = int(discard * len(all_frames))
    frames, rows = all_frames[first:], np.arange(first, len(all_frames))
    offsets = estimate_offsets(folder, hills, frames) if method == "itre" else NO_OFFSETS
    return WeightedRun(
        folder, method, discard, all_frames, frames, hills, offsets, rows, until, is_part
    )
