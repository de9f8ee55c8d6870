"""Recording a run, for all engines: what is due at a step, and in which order."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..cvs.collection import adopt_anchors
from ..errors import InputError
from ..io.files import PathLike
from ..metadynamics import Hills, TTMetadynamics
from ..store.checkpoints import load_arrays
from ..store.run_folder import Layout, RunFolder
from ..store.run_writer import create_folder, lock_folder
from ..store.settings import RunSettings, describe_metadynamics
from ..store.text_formats import Energies
from .clock import Clock
from .hill_exchange import HillExchange, LoneDeposit, Message, Request
from .output import Output
from .processes import Processes
from .progress import Progress
from .resume import check_destination, check_same_run, check_same_walkers, go_back
from .schedule import HILLS_A_TURN, Schedule, Scheduler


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
        self.processes.on_root(lambda: check_destination(out, resume))
        if resume:
            stored = self.processes.on_root(lambda: RunFolder(out).settings.metadynamics)
            adopt_anchors(metad.all_cvs, stored["cvs"] + stored["logged"])
        self._scheduler = scheduler = Scheduler(schedule)
        self.settings = RunSettings(
            engine,
            describe_metadynamics(metad),
            scheduler.pace,
            scheduler.stride,
            self.processes.walkers,
            frozen=schedule.frozen,
            **settings,
        )
        if self.processes.walkers > 1:
            everyones = self.processes.gather(self.settings)
            check_same_walkers(everyones[:: self.processes.ranks_per_walker])
        self.awaits_restore = resume
        self.wants_stop = self.must_stop = False
        # All processes answer one's wish at the same hill, so that their files are of one moment.
        self.wants_restart_file = self.restart_file_is_due = False
        self.next_event = 0
        # Of an engine that deposits by itself: how, and what must precede a change by hand.
        self.deposit_alone: LoneDeposit | None = None
        self.before_change: Callable[[], None] = lambda: None
        self.progress: Progress | None = None
        self.clock: Clock | None = None
        self._lock: Any = None
        self._is_closed = False
        if resume:
            self.processes.on_root(self._claim_folder)

    def __enter__(self) -> "RunRecorder":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.close(failed=kind is not None)

    def _claim_folder(self) -> None:
        check_same_run(RunFolder(self.layout.path), self.settings)
        self._lock = lock_folder(self.layout.path)

    def _create_folder(self) -> None:
        # The CVs are anchored at their first evaluation, which may be later than our start.
        self.settings = replace(self.settings, metadynamics=describe_metadynamics(self.metad))
        self._lock = create_folder(self.layout.path, self.settings, self.metad)

    def _open(self, clock: Clock, n_hills: int, next_round: int) -> None:
        self.output = Output(self.layout, self.metad, self.processes, self.settings.batch, n_hills)
        self.exchange = HillExchange(self.metad, self.processes, self.output.hills, next_round)
        self._scheduler.note_sync(clock.ticks, 1)
        self.clock, self.metad.journal = clock, self

    def restore(self, step: int, values: np.ndarray, from_restart_file: bool = False) -> None:
        """Take the bias and the files back to where the engine is."""
        processes = self.processes
        arrivals = processes.gather((step, values[-1]))[:: processes.ranks_per_walker]
        point = processes.on_root(
            lambda: go_back(RunFolder(self.layout.path), self.metad, arrivals, from_restart_file)
        )
        if not processes.is_root:
            load_arrays(self.metad, point.state)
        moment = point.moments[processes.walker]
        self._scheduler.note_step(moment.highest_step)
        self._open(Clock(step, moment.clock, moment.time), point.n_hills, point.next_round)
        self._needs_first_row = moment.colvar_end <= len(self.output.colvar_format.header)
        self.awaits_restore = False

    def begin(
        self,
        step: int,
        timestep: float,
        values: np.ndarray | None,
        bias: Energies = (),
        energy: Energies = (),
        term_energies: np.ndarray | None = None,
    ) -> None:
        """Dynamics starts from `step`, which gets no hill. `values` is None if none were seen."""
        if self._is_closed:
            return
        if self.clock is None:
            self.processes.on_root(self._create_folder)
            self._open(Clock(step, 0, 0.0), 0, 0)
            self._needs_first_row = True
        clock = self.clock
        assert clock is not None
        if step != clock.step or timestep != clock.timestep:
            self._scheduler.note_step(max(step, clock.step))
            self._start_segment(clock, step, timestep, values)
        if self._needs_first_row and values is not None:
            self.output.write_row(clock.time, values, bias, energy)
        self._needs_first_row = False
        if self.progress is not None:
            self.progress.update(step, clock.time)
        self._scheduler.forget_speed()
        self._look_ahead(step, clock.ticks)

    def advance(
        self,
        step: int,
        timestep: float,
        values: np.ndarray,
        bias: Energies,
        energy: Energies,
        term_energies: np.ndarray | None = None,
    ) -> bool:
        """Dynamics has stepped onto `step`. Returns whether the bias may have changed."""
        clock, scheduler = self.clock, self._scheduler
        if clock is None or self._is_closed:
            return False
        clock.step = step
        if step < self.next_event:
            return False
        ticks = clock.ticks
        if step % scheduler.stride == 0:
            self.output.write_row(clock.time, values, bias, energy)
        on_pace = step % scheduler.pace == 0
        if on_pace or scheduler.sync_is_due(ticks):
            request = None
            if on_pace and scheduler.is_learning and self.processes.is_leader:
                walker, biased = (
                    self.processes.walker * len(values),
                    values[:, : self.metad.bias.dimension],
                )
                request = Request(walker, ticks, clock.time, biased, term_energies)
            self._synchronise(clock, on_pace, request)
        if scheduler.note_step(step) or timestep != clock.timestep:
            self._start_segment(clock, step, timestep, values)
        self._look_ahead(step, ticks)
        return on_pace or self.must_stop

    def _look_ahead(self, step: int, ticks: int) -> None:
        scheduler = self._scheduler
        self.next_event = scheduler.next_event(step, ticks, scheduler.pace, scheduler.stride)

    def _start_segment(
        self, clock: Clock, step: int, timestep: float, values: Any, is_end: bool = False
    ) -> None:
        segment = clock.start_segment(step, timestep, self._scheduler.is_learning)
        self.output.write_segment(segment, values, is_end)

    def _synchronise(self, clock: Clock, on_pace: bool, request: Request | None) -> None:
        steps = self._scheduler.affordable_steps(clock.ticks)
        message = Message(
            on_pace, False, self.wants_stop, steps, clock.step, request, self.wants_restart_file
        )
        messages = self.exchange.synchronise(message, self.deposit_alone)
        self.must_stop = any(m.wants_stop for m in messages)
        if len(messages) == 1 or all(m.is_ready for m in messages):
            self.restart_file_is_due = any(m.wants_restart_file for m in messages)
        self._scheduler.note_sync(clock.ticks, min(m.steps_until_sync for m in messages))
        self.output.flush_if_due()
        if self.progress is not None:
            self.progress.update(clock.step, clock.time)

    @property
    def is_recording(self) -> bool:
        return self.clock is not None and not self._is_closed

    def next_turn(self, with_hills: bool) -> int:
        """In place of `next_event`, for an engine that writes the rows, and perhaps the hills."""
        assert self.clock is not None
        interval = self._scheduler.pace * (1 if with_hills else HILLS_A_TURN)
        return self._scheduler.next_event(self.clock.step, self.clock.ticks, interval)

    def flush(self) -> None:
        """Put this process's files on the disk."""
        self.output.flush()

    # As the bias's journal: what a user does to it between steps belongs in the folder too.

    def deposit_by_hand(self, hills: Hills) -> None:
        assert self.clock is not None
        if self.processes.walkers > 1:
            raise InputError("deposit: walkers share their bias, so none may add hills by hand")
        self.before_change()
        origins = [(0, self.clock.ticks, self.clock.time)] * len(hills.values)
        if origins:
            self.exchange.apply(hills, origins, self.metad.compress)

    def note_compression(self) -> None:
        self.before_change()
        if self.output.hills is not None:
            self.output.hills.save(even_if_saved=True)

    def check_state_may_change(self) -> None:
        raise InputError(
            f"load_state_dict: this bias is being recorded to {self.layout.path}, whose hills "
            "would no longer give it; load the state before the run begins"
        )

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
            if self.metad.journal is self:
                self.metad.journal = None
            if self.clock is not None:
                self.output.close()
            if self._lock is not None:
                self._lock.release()

    def _finish(self, clock: Clock, values: np.ndarray | None) -> None:
        self._start_segment(clock, clock.step, clock.timestep, values, is_end=True)
        farewell = Message(True, True, False, self.settings.pace, clock.step, None)
        while not all(m.is_finished for m in self.exchange.synchronise(farewell)):
            pass
        self.output.flush()
        if self.output.hills is not None:
            self.output.hills.save()
        if self.progress is not None:
            self.progress.finish(clock.step, clock.time)
