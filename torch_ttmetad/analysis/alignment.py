"""Which step, and which COLVAR row, each frame of a trajectory belongs to."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..cvs.base import Axis
from ..store.timeline import Timeline
from .frames import Frames

_MISMATCH = 0.05  # of a CV's spread: far above a trajectory's rounding, below another frame
_FEWEST_MATCHES = 4  # frames on rows, before a shift of the steps is believed
_PROBES = 4000
_NEIGHBOURS = 16
_CANDIDATES = 20


@dataclass(frozen=True)
class Placement:
    """For each frame: its time or NaN, its nearest COLVAR row, and whether it falls on it."""

    times: np.ndarray
    nearest: np.ndarray
    on_row: np.ndarray


class Alignment:
    """The CVs measured in a trajectory, (frames, CVs), against one walker's COLVAR rows."""

    def __init__(
        self, axes: Sequence[Axis], timeline: Timeline, rows: Frames, measured: np.ndarray
    ) -> None:
        self._axes, self._timeline, self._rows, self._measured = axes, timeline, rows, measured
        self._allowed = _MISMATCH * rows.values.std(0) + 1e-4
        self.half_step = min(segment.timestep for segment in timeline.segments) / 2

    def place(self, steps: np.ndarray) -> Placement:
        times, row_times = self._timeline.times(steps), self._rows.time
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

    def _row_steps(self) -> np.ndarray:
        segments, times = self._timeline.segments, self._rows.time
        # Where one segment ends and the next begins, a row belongs to the next.
        places = np.searchsorted([s.time for s in segments[1:]], times + self.half_step)
        return np.array([segments[k].step_at(t) for k, t in zip(places, times, strict=True)])

    def find_shift(self, steps: np.ndarray) -> int | None:
        """What to add to every step for the frames to agree with COLVAR, if one number does."""
        row_steps = self._row_steps()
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
