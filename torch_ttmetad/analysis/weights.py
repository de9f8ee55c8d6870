"""A run's frames with the statistical weights that undo its bias."""

import math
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
    kT: float  # that the weights are for, in the run's unit
    is_part: bool  # `until` or `subset` left frames out

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.folder.axes]

    @cached_property
    def log_weights(self) -> np.ndarray:
        return self.log_weights_of(self.frames)

    def log_weights_of(self, frames: Frames) -> np.ndarray:
        log_weights = self.offsets.log_weights(frames.bias, frames.hills_seen)
        metad = self.folder.empty_metad
        if self.kT == metad.kT:
            return log_weights
        walls = metad.walls(torch.from_numpy(frames.values)).numpy() / metad.kT
        return log_weights - (metad.kT / self.kT - 1) * (frames.potential + walls)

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
        return self.log_weights + energies.numpy() / self.kT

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


def _checked_kt(folder: RunFolder, kT: float | None) -> float:
    """The run's own, or another on its ladder."""
    metad = folder.empty_metad
    if kT is None or math.isclose(kT, metad.kT, rel_tol=1e-4):
        return metad.kT
    shown = metad.units.temperature_text
    if metad.ladder is None:
        raise InputError(
            f"temperature: {folder.path} has no ladder, so expected its own {shown(metad.kT)}, "
            f"found {shown(kT)}; [multithermal] gives a range"
        )
    if not metad.kT < kT < metad.ladder.max_kT * (1 + 1e-4):
        raise InputError(
            f"temperature: expected one on the ladder of {folder.path}, from {shown(metad.kT)} to "
            f"{shown(metad.ladder.max_kT)}, found {shown(kT)}"
        )
    if folder.settings.has_barostat:
        warn(f"at {shown(kT)}, results are for {kT / metad.kT:.3g} times the barostat's pressure")
    return float(kT)


def _without_survey(folder: RunFolder, hills: np.ndarray, frames: Frames, kT: float) -> slice:
    """The frames that count. While a ladder surveys, the walkers are in no equilibrium."""
    metad = folder.new_metadynamics() if folder.empty_metad.ladder else None
    if metad is None or metad.ladder is None:
        return slice(0, len(frames))
    folder.restore(metad, 0)
    rounds = np.unique(hills["round"][np.isfinite(hills["potential"])])
    if not (left := metad.ladder.rounds_of_survey_left()):
        return slice(0, len(frames))
    if left <= len(rounds):
        count = np.searchsorted(hills["round"], rounds[left - 1], side="right")
        if (first := int(np.searchsorted(frames.hills_seen, count))) < len(frames):
            return slice(first, len(frames))
    problem = (
        f"{folder.path}: the ladder is still surveying, for {left * folder.settings.pace} steps"
    )
    is_cold = frames.ladder[:, 2] == 1
    if kT != metad.kT or not is_cold[0]:
        raise InputError(f"{problem}; run longer")
    warn(f"{problem}, so only the frames before any heat count; run longer")
    return slice(0, len(frames) if is_cold.all() else int(is_cold.argmin()))


def weigh_run(
    folder: RunFolder, discard: float, method: str, until: float = np.inf, kT: float | None = None
) -> WeightedRun:
    if method not in METHODS:
        raise InputError(f"weights: unknown method '{method}'; {suggest(method, METHODS)}")
    if not 0 <= real_number(discard, "discard") < 1:
        raise InputError(f"discard: expected a fraction from 0 to below 1, found {discard:g}")
    kT = _checked_kt(folder, kT)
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
    usable = _without_survey(folder, hills, all_frames, kT)
    kept = slice(max(usable.start, int(discard * usable.stop)), usable.stop)
    frames, rows = all_frames[kept], np.arange(kept.start, kept.stop)
    offsets = estimate_offsets(folder, hills, frames) if method == "itre" else NO_OFFSETS
    return WeightedRun(
        folder, method, discard, all_frames, frames, hills, offsets, rows, until, kT, is_part
    )
