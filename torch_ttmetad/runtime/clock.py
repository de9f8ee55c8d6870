"""Our own time, which goes on rising whatever the engine does to its step counter."""

import numpy as np

from ..io.files import Appender
from ..store.records import segment_dtype, with_checksums


class Clock:
    """`step` is the engine's last step of dynamics; `ticks` and `time` count ours.

    Each jump of the counter, or change of time step, starts a segment in the timeline,
    from which a restart file's step can be matched to a moment of the run.
    """

    def __init__(self, step: int, ticks: int, time: float, timeline: Appender | None) -> None:
        self.step = self._first_step = step
        self._first_ticks, self._first_time = ticks, time
        self.timestep = 0.0
        self._timeline = timeline

    @property
    def ticks(self) -> int:
        return self._first_ticks + self.step - self._first_step

    @property
    def time(self) -> float:
        return self._first_time + (self.step - self._first_step) * self.timestep

    def mark(
        self,
        step: int,
        timestep: float,
        values: np.ndarray,
        is_learning: bool,
        is_end: bool = False,
    ) -> None:
        """From now on the present moment is called `step`."""
        self._first_ticks, self._first_time = self.ticks, self.time
        self.step = self._first_step = step
        self.timestep = timestep
        if self._timeline is not None:
            fields = (step, self.ticks, is_learning, is_end, self.time, timestep, values, 0)
            self._timeline.write(with_checksums(np.array([fields], segment_dtype(len(values)))))
