"""Which step, and which COLVAR row, each frame of a trajectory belongs to."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..cvs.base import Axis
from .frames import Frames

_MISMATCH = 0.05  # of a CV's spread: far above a trajectory's rounding, below another frame
_FEWEST_MATCHES = 4  # frames on rows, before a shift of the steps is believed
_PROBES = 4000
_NEIGHBOURS = 16
_CANDIDATES = 20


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


def _steps(segments: np.ndarray, times: np.ndarray) -> np.ndarray:
    at = segments[np.maximum(np.searchsorted(segments["time"], times, side="right") - 1, 0)]
    return at["step"] + np.round((times - at["time"]) / at["timestep"]).astype(np.int64)


@dataclass(frozen=True)
class Placement:
    """For each frame: its time or NaN, its nearest COLVAR row, and whether it falls on it."""

    times: np.ndarray
    nearest: np.ndarray
    on_row: np.ndarray


class Alignment:
    """The CVs measured in a trajectory, (frames, CVs), against one walker's COLVAR rows."""

    def __init__(
        self, axes: Sequence[Axis], segments: np.ndarray, rows: Frames, measured: np.ndarray
    ) -> None:
        self._axes, self._segments, self._rows, self._measured = axes, segments, rows, measured
        self._allowed = _MISMATCH * rows.values.std(0) + 1e-4
        self.half_step = segments["timestep"].min() / 2

    def place(self, steps: np.ndarray) -> Placement:
        times, row_times = _times(self._segments, steps), self._rows.time
        nearest = np.minimum(np.searchsorted(row_times, times - self.half_step), len(row_times) - 1)
        return Placement(times, nearest, np.abs(row_times[nearest] - times) < self.half_step)

    def _gaps(self, placement: Placement) -> np.ndarray:
        """(frames on rows, CVs)."""
        gaps = (self._measured - self._rows.values[placement.nearest])[placement.on_row]
        pairs = zip(self._axes, gaps.T, strict=True)
        return np.abs(np.column_stack([axis.shortest(gap) for axis, gap in pairs]))

    def _excess(self, placement: Placement) -> np.ndarray:
        """For each CV, above 1 if it disagrees."""
        return np.quantile(self._gaps(placement), 0.9, axis=0) / self._allowed

    def mismatch(self, placement: Placement) -> str | None:
        """How the frames that fall on rows differ from them, if they do."""
        if not placement.on_row.any() or (excess := self._excess(placement)).max() <= 1:
            return None
        k = int(np.argmax(excess > 1))
        return (
            f"CV '{self._axes[k].name}' in the trajectory differs from COLVAR by up to "
            f"{self._gaps(placement)[:, k].max():.2g}"
        )

    def find_shift(self, steps: np.ndarray) -> int | None:
        """What to add to every step for the frames to agree with COLVAR, if one number does."""
        row_steps = _steps(self._segments, self._rows.time)
        probes = np.random.default_rng(0).permutation(len(steps))[:_PROBES]
        distances, found = KDTree(self._rows.values / self._allowed).query(
            self._measured[probes] / self._allowed, _NEIGHBOURS, p=np.inf, distance_upper_bound=1
        )
        frames, places = np.nonzero(np.isfinite(distances))
        votes = Counter((row_steps[found[frames, places]] - steps[probes[frames]]).tolist())
        scores = []
        for shift, _ in votes.most_common(_CANDIDATES):
            placement = self.place(steps + shift)
            if placement.on_row.sum() >= _FEWEST_MATCHES:
                scores.append((self._excess(placement).max(), shift))
        scores.sort()
        # A slow CV also agrees roughly a step earlier or later; the true shift stands out.
        if not scores or scores[0][0] > 1 or (len(scores) > 1 and scores[1][0] <= 3 * scores[0][0]):
            return None
        return int(scores[0][1])
