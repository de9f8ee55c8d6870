"""A run's own time, and when hills fall, rows are written and the processes synchronise."""

import math
import time
from dataclasses import dataclass

from ..errors import whole_number
from ..schema import DEFAULT_STRIDE
from ..store.timeline import Segment

_SECONDS_BETWEEN_SYNCS = 1.0  # at most, so that a slow system still answers a signal
HILLS_A_TURN = 100  # at most, where compiled code deposits them


@dataclass(frozen=True)
class Schedule:
    """Steps between hills and between COLVAR rows, and the last step that may get a hill."""

    pace: int
    stride: int | None = None
    freeze_at: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "pace", whole_number(self.pace, "pace"))
        stride = min(self.pace, DEFAULT_STRIDE) if self.stride is None else self.stride
        object.__setattr__(self, "stride", whole_number(stride, "stride"))
        if self.freeze_at is not None:
            whole_number(self.freeze_at, "freeze_at", 0)


class Clock:
    """`step` is the engine's last step, which may jump; our `ticks` and `time` only rise."""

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


class Scheduler:
    """Follows a schedule through a run. Steps are the engine's, and ticks are ours."""

    def __init__(self, schedule: Schedule, is_learning: bool) -> None:
        self.pace, self.stride = schedule.pace, schedule.stride or 1
        self.is_learning = is_learning
        self._freeze_at = math.inf if schedule.freeze_at is None else schedule.freeze_at
        self._steps_until_sync = 1
        self.note_sync(0, 1)

    def note_step(self, step: int) -> bool:
        """Returns whether the bias has just frozen. It stays so if the counter is reset."""
        freezes = self.is_learning and step >= self._freeze_at
        self.is_learning &= not freezes
        return freezes

    def note_sync(self, ticks: int, steps_until_sync: int) -> None:
        self._synced_ticks, self._synced_at = ticks, time.monotonic()
        self._steps_until_sync = steps_until_sync

    def forget_speed(self) -> None:
        """A new run may be far slower than the last."""
        self._steps_until_sync = min(self._steps_until_sync, self.pace)

    def sync_is_due(self, ticks: int) -> bool:
        return ticks >= self._synced_ticks + self._steps_until_sync

    def affordable_steps(self, ticks: int) -> int:
        """Until the next synchronisation, at this process's present speed."""
        seconds = max(time.monotonic() - self._synced_at, 1e-9)
        steps = (ticks - self._synced_ticks) * _SECONDS_BETWEEN_SYNCS / seconds
        return max(1, min(int(steps), 8 * self._steps_until_sync, HILLS_A_TURN * self.pace))

    def next_event(self, step: int, ticks: int, *intervals: int) -> int:
        """The next multiple of an interval, unless a synchronisation or the freeze comes first."""
        wait = min(
            *(interval - step % interval for interval in intervals),
            self._synced_ticks + self._steps_until_sync - ticks,
            self._freeze_at - step if self.is_learning else math.inf,
        )
        return step + max(1, int(wait))
