"""Our own time, which goes on rising whatever the engine does to its step counter."""

from ..store.timeline import Segment


class Clock:
    """`step` is the engine's last step of dynamics; `ticks` and `time` count ours."""

    def __init__(self, step: int, ticks: int, time: float) -> None:
        self.step, self.segment = step, Segment(step, ticks, time, 0.0)

    @property
    def ticks(self) -> int:
        return self.segment.ticks_at(self.step)

    @property
    def time(self) -> float:
        return self.segment.time_at(self.step)

    @property
    def timestep(self) -> float:
        return self.segment.timestep

    def start_segment(self, step: int, timestep: float, is_learning: bool) -> Segment:
        """From now on the present moment is called `step`."""
        self.segment = Segment(step, self.ticks, self.time, timestep, is_learning)
        self.step = step
        return self.segment
