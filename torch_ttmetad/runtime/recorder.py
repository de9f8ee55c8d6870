"""Scheduling, output and resume, written once for all engines."""

import sys
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..errors import InputError, whole_number
from ..io.files import Appender, PathLike
from ..metadynamics import TTMetadynamics
from ..store.checkpoints import load_arrays, state_arrays
from ..store.rollback import Moment, find_moment, hills_until, roll_back
from ..store.run_folder import Layout, RunFolder
from ..store.run_writer import HillWriter, check_is_free, create_folder, lock_folder
from ..store.settings import RunSettings, describe_metadynamics, differences
from ..store.text_formats import ColvarFormat, Energies
from .clock import Clock
from .hill_exchange import HillExchange, Message
from .processes import Processes
from .progress import Progress

_SECONDS_BETWEEN_MEETINGS = 1.0  # at most, so that a slow system still answers a signal
_SECONDS_BETWEEN_SYNCS = 10.0


@dataclass(frozen=True)
class Schedule:
    """Steps between hills and between COLVAR rows, and the last step that may get a hill."""

    pace: int
    stride: int | None = None
    freeze_at: int | None = None
    frozen: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "pace", whole_number(self.pace, "pace"))
        stride = min(self.pace, 100) if self.stride is None else self.stride
        object.__setattr__(self, "stride", whole_number(stride, "stride"))
        if self.freeze_at is not None:
            whole_number(self.freeze_at, "freeze_at", 0)


def check_destination(out: PathLike, resume: bool) -> None:
    if resume:
        RunFolder(out)
        lock_folder(out).release()
    else:
        check_is_free(out, "resume it (--resume), or choose another folder")


class RunRecorder:
    """One process's part in a run. Nothing is written before dynamics begins.

    An engine calls `begin` where dynamics starts, then `advance` at each step that reaches
    `next_event` (or at every step), and `close` at the end. To resume it calls `restore` first.
    `values` is (batch, CVs), biased then logged; `bias` and `energy` (with walls) are (batch).
    """

    def __init__(
        self,
        metad: TTMetadynamics,
        out: PathLike,
        schedule: Schedule,
        engine: str,
        *,
        resume: bool = False,
        processes: Processes | None = None,
        **settings: Any,
    ) -> None:
        self.metad, self.layout, self.processes = metad, Layout(out), processes or Processes()
        self.settings = RunSettings(
            engine,
            describe_metadynamics(metad),
            schedule.pace,
            schedule.stride or 1,
            self.processes.walkers,
            frozen=schedule.frozen,
            **settings,
        )
        self.awaits_restore = resume
        self.wants_stop = self.must_stop = False
        self.next_event = 0
        self.progress: Progress | None = None
        self.clock: Clock | None = None
        self._freeze_at = np.inf if schedule.freeze_at is None else schedule.freeze_at
        self._is_learning = not schedule.frozen
        self._colvar_format = ColvarFormat(metad, self.settings.batch)
        self._files: list[Appender] = []  # this walker's COLVAR and timeline, on its leader
        self._writer: HillWriter | None = None
        self._lock: Any = None
        self._is_closed = False
        self._steps_until_sync, self._met, self._synced = 1, (0, 0.0), time.monotonic()
        self.processes.on_root(self._check_folder)

    def __enter__(self) -> "RunRecorder":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.close(failed=kind is not None)

    def _check_folder(self) -> None:
        check_destination(self.layout.path, self.awaits_restore)
        if self.awaits_restore:
            stored, given = asdict(RunFolder(self.layout.path).settings), asdict(self.settings)
            del stored["engine"], stored["periodic"]
            for difference in differences(stored.pop("metadynamics"), given["metadynamics"]):
                raise self._changed(difference)
            for difference in differences(stored, given):
                raise self._changed(difference)
            self._lock = lock_folder(self.layout.path)

    def _changed(self, difference: str) -> InputError:
        return InputError(
            f"{self.layout.path}: cannot resume, since {difference}; put that back, "
            "or start a new run from this bias (--start-from)"
        )

    def restore(self, step: int, values: np.ndarray, from_restart_file: bool = False) -> None:
        """Take the bias and the files back to where the engine is."""
        arrivals = self.processes.gather((step, values[0]))[:: self.processes.ranks_per_walker]
        moments, count, next_round, state = self.processes.on_root(
            lambda: self._roll_back(arrivals, from_restart_file)
        )
        if not self.processes.is_root:
            load_arrays(self.metad, state)
        moment = moments[self.processes.walker]
        self._is_learning &= moment.highest_step < self._freeze_at
        self._open(step, moment.clock, moment.time, count, next_round)
        self._needs_first_row = moment.colvar_end <= len(self._colvar_format.header)
        self.awaits_restore = False

    def _roll_back(
        self, arrivals: list[tuple[int, np.ndarray]], from_restart_file: bool
    ) -> tuple[list[Moment], int, int, dict[str, np.ndarray]]:
        folder = RunFolder(self.layout.path)
        hills = folder.hills()
        moments = [find_moment(folder, hills, k, *arrival) for k, arrival in enumerate(arrivals)]
        if len(hills) and not (from_restart_file or any(moment.clock for moment in moments)):
            raise InputError(
                f"{folder.path}: resuming at the run's first step ({moments[0].step}) would "
                f"discard all {len(hills)} hills; read a restart file, or choose another folder"
            )
        hills = hills[: hills_until(folder, hills, moments)]
        folder.restore(self.metad, len(hills))
        roll_back(folder, self.metad, hills, moments)
        next_round = int(hills["round"][-1]) + 1 if len(hills) else 0
        return moments, len(hills), next_round, state_arrays(self.metad)

    def _create(self) -> None:
        self._lock = create_folder(self.layout.path, self.settings, self.metad)

    def _open(self, step: int, ticks: int, now: float, hills: int, next_round: int) -> None:
        processes = self.processes
        if processes.is_root:
            self._writer = HillWriter(self.layout, self.metad, hills)
        if processes.is_leader:
            colvar = self.layout.walker_path("COLVAR", processes.walker, processes.walkers)
            self._files = [Appender(colvar), Appender(self.layout.timeline_path(processes.walker))]
        self.clock = Clock(step, ticks, now, self._files[1] if self._files else None)
        self._exchange = HillExchange(self.metad, processes, self._writer, next_round)
        self._met = (ticks, time.monotonic())

    def begin(
        self,
        step: int,
        timestep: float,
        values: np.ndarray | None,
        bias: Energies = (),
        energy: Energies = (),
    ) -> None:
        """Dynamics starts from `step`, which gets no hill. `values` is None if none were seen."""
        if self._is_closed:
            return
        if self.clock is None:
            self.processes.on_root(self._create)
            self._open(step, 0, 0.0, 0, 0)
            self._needs_first_row = True
        assert self.clock is not None
        if step != self.clock.step or timestep != self.clock.timestep:
            self._is_learning &= max(step, self.clock.step) < self._freeze_at
            self._mark(step, timestep, values)
        if self._needs_first_row and values is not None:
            self._write_row(values, bias, energy)
        self._needs_first_row = False
        if self.progress is not None:
            self.progress.update(step, self.clock.time)
        self._plan_next_event()

    def advance(
        self,
        step: int,
        timestep: float,
        values: np.ndarray,
        bias: Energies,
        energy: Energies,
    ) -> bool:
        """Dynamics has stepped onto `step`. Returns whether the bias may have changed."""
        clock = self.clock
        if clock is None or self._is_closed:
            return False
        clock.step = step
        if step < self.next_event:
            return False
        if step % self.settings.stride == 0:
            self._write_row(values, bias, energy)
        on_pace = step % self.settings.pace == 0
        if on_pace or clock.ticks >= self._met[0] + self._steps_until_sync:
            hills = None
            if on_pace and self._is_learning and self.processes.is_leader:
                hills = self._exchange.propose(values, bias, clock.ticks, clock.time)
            self._synchronise(on_pace, hills)
        freezes = self._is_learning and step >= self._freeze_at
        if freezes or timestep != clock.timestep:
            self._is_learning &= not freezes
            self._mark(step, timestep, values)
        self._plan_next_event()
        return on_pace or self.must_stop

    def _mark(self, step: int, timestep: float, values: Any, is_end: bool = False) -> None:
        assert self.clock is not None
        known = np.full(len(self._colvar_format.scales), np.nan) if values is None else values[0]
        self.clock.mark(step, timestep, known, self._is_learning, is_end)

    def _plan_next_event(self) -> None:
        assert self.clock is not None
        step, pace, stride = self.clock.step, self.settings.pace, self.settings.stride
        wait = min(pace - step % pace, stride - step % stride)
        wait = min(wait, self._met[0] + self._steps_until_sync - self.clock.ticks)
        if self._is_learning:
            wait = int(min(wait, self._freeze_at - step))
        self.next_event = step + max(1, wait)

    def _write_row(self, values: np.ndarray, bias: Energies, energy: Energies) -> None:
        if self._files and self.clock is not None:
            self._files[0].write(self._colvar_format.lines(self.clock.time, values, bias, energy))
            self.metad._warn_outside(values)

    def _synchronise(self, on_pace: bool, hills: np.ndarray | None) -> None:
        assert self.clock is not None
        now, steps = time.monotonic(), self.clock.ticks - self._met[0]
        affordable = steps * _SECONDS_BETWEEN_MEETINGS / max(now - self._met[1], 1e-9)
        steps_until_sync = max(
            1, min(int(affordable), 8 * self._steps_until_sync, self.settings.pace)
        )
        message = Message(on_pace, False, self.wants_stop, steps_until_sync, self.clock.step, hills)
        messages = self._exchange.synchronise(message)
        self.must_stop = any(m.wants_stop for m in messages)
        self._steps_until_sync = min(m.steps_until_sync for m in messages)
        self._met = (self.clock.ticks, time.monotonic())
        if now - self._synced > _SECONDS_BETWEEN_SYNCS:
            self._sync()
        if self.progress is not None:
            self.progress.update(self.clock.step, self.clock.time)

    def _sync(self) -> None:
        self._synced = time.monotonic()
        for file in (*self._files, self._writer):
            if file is not None:
                file.sync()

    def close(self, values: np.ndarray | None = None, *, failed: bool = False) -> None:
        """Wait for the other walkers and save. After a failure, only let go of the files.

        An engine that runs on afterwards has a frozen bias, and nothing more is written.
        """
        if self._is_closed:
            return
        self._is_closed, self.awaits_restore, self.next_event = True, False, sys.maxsize
        try:
            if self.clock is not None and self.clock.timestep and not failed:
                self._finish(self.clock, values)
        finally:
            for file in (*self._files, self._writer):
                if file is not None:
                    file.close()
            if self._lock is not None:
                self._lock.release()

    def _finish(self, clock: Clock, values: np.ndarray | None) -> None:
        self._mark(clock.step, clock.timestep, values, is_end=True)
        farewell = Message(True, True, False, self.settings.pace, clock.step, None)
        while not all(m.is_finished for m in self._exchange.synchronise(farewell)):
            pass
        self._sync()
        if self._writer is not None:
            self._writer.save()
        if self.progress is not None:
            self.progress.finish(clock.step, clock.time)
