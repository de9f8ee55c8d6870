"""The steps of a run: what is due at each, and in which order."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..errors import InputError, warn
from ..forces.sample import Sample
from ..io.files import PathLike
from ..metadynamics import Hills, TTMetadynamics
from ..store.rollback import Moment
from ..store.run_folder import Layout
from ..store.settings import RunSettings
from .findings import Findings
from .heat_log import HeatLog
from .hill_exchange import HillExchange, LoneDeposit, Message, Request
from .output import Output
from .processes import Processes
from .progress import Progress
from .schedule import HILLS_A_TURN, Clock, Scheduler
from .signals import StopSignals


class Recorder(ABC):
    """The half of `Run` that writes rows and hills.

    An engine calls `begin` where dynamics starts, and then `advance` at each step that reaches
    `next_event`, or at every step.
    """

    out: PathLike
    layout: Layout
    metad: TTMetadynamics
    settings: RunSettings
    findings: Findings
    _scheduler: Scheduler

    def __init__(self, processes: Processes, signals: StopSignals) -> None:
        self.processes, self.signals = processes, signals
        self.must_stop = self.is_closed = False
        # All processes answer one's wish at the same hill, so that their files are of one moment.
        self.wants_restart_file = self.restart_file_is_due = False
        self.next_event = 0
        # Of an engine that deposits by itself: how, and what must precede a change by hand.
        self.deposit_alone: LoneDeposit | None = None
        self.before_change: Callable[[], None] = lambda: None
        # Of a run that no `with` block holds open: how another run that needs its bias ends it.
        self.end_early: Callable[[], None] | None = None
        self.progress: Progress | None = None
        self.clock: Clock | None = None
        self._heat: HeatLog | None = None

    @property
    def is_recording(self) -> bool:
        return self.clock is not None and not self.is_closed

    @abstractmethod
    def _create_folder(self) -> None: ...

    def _open_files(self, moment: Moment, n_hills: int = 0, next_round: int = 0) -> None:
        self.output = Output(self.layout, self.metad, self.processes, self.settings.batch, n_hills)
        self.exchange = HillExchange(self.metad, self.processes, self.output.hills, next_round)
        self._scheduler.note_step(moment.highest_step)
        self._scheduler.note_sync(moment.clock, 1)
        self.clock = Clock(moment.step, moment.clock, moment.time)
        self._needs_first_row, self.metad.last_folder = not moment.has_rows, str(self.out)
        if self.processes.is_leader:
            self.findings.keep_in(self.layout.findings_path)

    def begin(self, step: int, timestep: float, sample: Sample | None) -> None:
        """Dynamics starts from `step`, which gets no hill. `sample` is None if it was not seen."""
        if self.is_closed:
            return
        if self.clock is None:
            self._create_folder()
            self._open_files(Moment(step, highest_step=step))
        clock = self.clock
        assert clock is not None
        if self._heat is not None and not clock.timestep:
            path = self.layout.start_path(self.processes.walker)
            self._heat.begin(self.metad, path if self.processes.is_leader else None)
        if step != clock.step or timestep != clock.timestep:
            self._scheduler.note_step(max(step, clock.step))
            self._start_segment(clock, step, timestep, sample and sample.values)
        if self._needs_first_row and sample is not None:
            self.output.write_row(clock.time, sample)
        self._needs_first_row = False
        if self.progress is not None:
            self.progress.update(step, clock.time)
        self._scheduler.forget_speed()
        self._look_ahead(step, clock.ticks)

    def advance(self, step: int, timestep: float, sample: Sample) -> bool:
        """Dynamics has stepped onto `step`. Returns whether the bias may have changed."""
        clock, scheduler = self.clock, self._scheduler
        if clock is None or self.is_closed:
            return False
        clock.step = step
        if step < self.next_event:
            return False
        ticks, on_pace = clock.ticks, step % scheduler.pace == 0
        if on_pace and self._heat is not None:
            with self.findings:
                self.output.changes = self._heat.look(step, ticks // scheduler.pace)
        if step % scheduler.stride == 0:
            self.output.write_row(clock.time, sample)
        if on_pace or scheduler.sync_is_due(ticks):
            request = None
            if on_pace and scheduler.is_learning and self.processes.is_leader:
                first_walker = self.processes.walker * len(sample.values)
                request = Request(first_walker, ticks, clock.time, sample)
            with self.findings:
                self._synchronise(clock, on_pace, request)
        if scheduler.note_step(step) or timestep != clock.timestep:
            self._start_segment(clock, step, timestep, sample.values)
        self._look_ahead(step, ticks)
        return on_pace or self.must_stop

    def _look_ahead(self, step: int, ticks: int) -> None:
        scheduler = self._scheduler
        self.next_event = scheduler.next_event(step, ticks, scheduler.pace, scheduler.stride)

    def next_turn(self, with_hills: bool) -> int:
        """In place of `next_event`, for an engine that writes the rows, and perhaps the hills."""
        assert self.clock is not None
        interval = self._scheduler.pace * (1 if with_hills else HILLS_A_TURN)
        return self._scheduler.next_event(self.clock.step, self.clock.ticks, interval)

    def _start_segment(
        self,
        clock: Clock,
        step: int,
        timestep: float,
        values: np.ndarray | None,
        is_end: bool = False,
    ) -> None:
        segment = clock.start_segment(step, timestep, self._scheduler.is_learning)
        self.output.write_segment(segment, values, is_end)

    def _synchronise(self, clock: Clock, on_pace: bool, request: Request | None) -> None:
        steps, wants_stop = (
            self._scheduler.affordable_steps(clock.ticks),
            bool(self.signals.received),
        )
        message = Message(
            on_pace, False, wants_stop, steps, clock.step, request, self.wants_restart_file
        )
        messages = self.exchange.synchronise(message, self.deposit_alone)
        self.must_stop = any(m.wants_stop for m in messages)
        if len(messages) == 1 or all(m.is_ready for m in messages):
            self.restart_file_is_due = any(m.wants_restart_file for m in messages)
        self._scheduler.note_sync(clock.ticks, min(m.steps_until_sync for m in messages))
        self.output.flush_if_due()
        if self.progress is not None:
            self.progress.update(clock.step, clock.time)

    def _close_files(self, values: np.ndarray | None, failed: bool) -> None:
        self.is_closed, self.next_event, clock = True, sys.maxsize, self.clock
        if clock is None:
            return
        try:
            if failed and self._heat is not None:
                self._heat.explain_failure()
            if failed or not clock.timestep:
                return
            self._start_segment(clock, clock.step, clock.timestep, values, is_end=True)
            farewell = Message(True, True, False, self.settings.pace, clock.step, None)
            while not all(m.is_finished for m in self.exchange.synchronise(farewell)):
                pass
            self.output.flush()
            if self.output.hills is not None:
                self.output.hills.save()
            if self.progress is not None:
                self.progress.finish(clock.step, clock.time)
        finally:
            self.output.close()

    # As the bias's journal: what a user does to it between steps belongs in the folder too.

    def release_bias(self) -> None:
        if self.end_early is None:
            raise InputError(
                f"this bias is being recorded to {self.out}; end that run first, or give this one "
                "a bias of its own"
            )
        self.end_early()
        warn(
            f"the run in {self.out} was still open; it is now saved, and records no more steps",
            bears_on_results=False,
        )

    def deposit_by_hand(self, hills: Hills) -> None:
        if self.clock is None:
            self.metad.apply_hills(hills)
            return
        if self.processes.walkers > 1:
            raise InputError("deposit: walkers share their bias, so none may add hills by hand")
        self.before_change()
        origins = [(0, self.clock.ticks, self.clock.time)] * len(hills.values)
        if origins:
            self.exchange.apply(hills, origins, self.metad.compress)

    def note_compression(self) -> None:
        self.before_change()
        if self.clock is not None and self.output.hills is not None:
            self.output.hills.save(even_if_saved=True)

    def check_state_may_change(self) -> None:
        if self.clock is not None:
            raise InputError(
                f"load_state_dict: this bias is being recorded to {self.out}, whose hills "
                "would no longer give it; load the state before the run begins"
            )
