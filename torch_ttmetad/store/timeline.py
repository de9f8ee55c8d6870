"""How an engine's step counter, which may jump, maps to our ticks and time, which only rise."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .records import read_records, segment_dtype, with_checksums


class Segment(NamedTuple):
    """A stretch of dynamics over which step, ticks and time rise together."""

    step: int
    ticks: int
    time: float
    timestep: float
    is_learning: bool = False
    length: float = math.inf  # in steps

    def holds(self, step: int) -> bool:
        return 0 <= step - self.step <= self.length

    def ticks_at(self, step: int) -> int:
        return self.ticks + step - self.step

    def time_at(self, step: int) -> float:
        return self.time + (step - self.step) * self.timestep

    def step_at(self, time: float) -> int:
        return self.step + round((time - self.time) / self.timestep)

    def to_record(self, values: np.ndarray, is_end: bool) -> bytes:
        """`values` are the CVs at its start."""
        fields = (self.step, self.ticks, self.is_learning, is_end, self.time, self.timestep)
        return with_checksums(np.array([(*fields, values, 0)], segment_dtype(len(values))))


class Timeline:
    """One walker's segments, in order. The last is open unless the run has ended."""

    def __init__(self, path: Path, n_cvs: int) -> None:
        self.records = records = read_records(path, segment_dtype(n_cvs))
        lengths = [
            *np.diff(records["clock"]).tolist(),
            0 if records["is_end"][-1:].any() else math.inf,
        ]
        fields = ("step", "clock", "time", "timestep", "is_learning")
        self.segments = list(map(Segment, *(records[name].tolist() for name in fields), lengths))

    def holding(self, step: int, first: int = 0) -> Iterator[tuple[int, Segment]]:
        """The segments from `first` on that pass `step`: several, if the counter was reset."""
        numbered = enumerate(self.segments[first:], first)
        return ((index, segment) for index, segment in numbered if segment.holds(step))

    def times(self, steps: np.ndarray) -> np.ndarray:
        """Our time at each of a trajectory's steps, or NaN. Its frames keep their order."""
        times, current, latest = np.full(len(steps), np.nan), 0, -1.0
        for frame, step in enumerate(steps.tolist()):
            for index, segment in self.holding(step, current):
                if (time := segment.time_at(step)) >= latest - segment.timestep / 2:
                    times[frame], current, latest = time, index, time
                    break
        return times

    def values_at(self, ticks: int) -> np.ndarray | None:
        """The CVs, if a segment began then and they were known."""
        rows = self.records["values"][self.records["clock"] == ticks]
        return next((row for row in rows if np.isfinite(row).all()), None)

    def highest_step(self, index: int, step: int) -> int:
        """That the walker had reached when it was at `step` in that segment."""
        return int(max([step, *(done.step + done.length for done in self.segments[:index])]))
