"""A run of any engine. It owns the bias and the folder from its opening to its close."""

import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock

from ..config.advice import advice
from ..cvs.collection import adopt_anchors, describe
from ..errors import InputError, describe_error, error_context, whole_number
from ..forces.sample import Sample
from ..io.files import PathLike
from ..limits import MAX_WALKERS
from ..metadynamics import TTMetadynamics
from ..store.checkpoints import load_arrays, state_arrays
from ..store.colvar import read_colvar
from ..store.run_folder import Layout, RunFolder, load
from ..store.run_writer import check_is_free, create_folder, lock_folder
from ..store.settings import RunSettings, describe_metadynamics
from ..store.text_formats import ColvarFormat
from ..transfer import adopt, adopt_ladder
from .findings import Findings
from .heat_log import HeatLog
from .processes import Processes, start_walkers
from .recorder import Recorder
from .resume import check_same_run, check_same_walkers, go_back
from .schedule import Scheduler
from .signals import StopSignals
from .source import BiasSource


@dataclass(frozen=True)
class Options:
    """What a user asks of a run, as the engines' `record` documents it."""

    pace: int | None = None
    stride: int | None = None
    walkers: int | None = None
    resume: bool = False
    start_from: PathLike | None = None
    frozen: bool = False


class _Stop(BaseException):
    """Unwinds the engine's loop and the user's, past any `except Exception`."""


class Run(Recorder):
    """One process's part in a run. Nothing is written before dynamics begins.

    Making it checks all that needs no system. An engine then calls `open` with the bias, `settle`
    once the CVs have been evaluated, `begin` and `advance` for its steps, and at last `close`.

    An engine that Python drives enters it as a context, and calls `start` for the first three.
    A signal then ends the block at the next `stop_if_asked`: the folder is saved, the engine
    leaves a restart file, and the process exits with 0, or gets its KeyboardInterrupt. An error
    on one MPI rank ends all of them.

    processes: of an engine that shares one system between MPI ranks, and handles signals itself.
    """

    def __init__(
        self,
        source: BiasSource,
        out: PathLike,
        options: Options,
        processes: Processes | None = None,
    ) -> None:
        if source.recording_to is not None:
            raise InputError(f"already recording to {source.recording_to}")
        self.schedule, walkers = source.schedule(options.pace, options.stride, options.walkers)
        self.walkers = whole_number(walkers, "walkers", 1, MAX_WALKERS)
        signals = StopSignals(spares_users_handlers=processes is None)
        super().__init__(processes or (start_walkers() if walkers > 1 else Processes()), signals)
        self.source, self.out, self.resumes = source, out, options.resume
        self.layout = Layout(Path(out).absolute())  # a script may change directory
        self.findings = source.findings = Findings()
        self._lock: FileLock | None = None
        self._ladder_plan = (0, False)
        self._start_from, self._first_bias, self._frozen = options.start_from, None, options.frozen
        if options.resume:
            self._frozen |= RunFolder(out).settings.frozen
            return
        remedy = "resume it (--resume), or choose another folder"
        self.processes.on_root(lambda: check_is_free(out, remedy))
        if options.start_from is not None:
            self._first_bias = load(options.start_from)
        elif options.frozen and source.is_empty_config:
            raise InputError("--frozen needs a bias to hold: add start_from (--start-from DIR)")

    def open(self, metad: TTMetadynamics, **settings: Any) -> None:
        """Claim the bias, and give it its start. `settings` are further fields of RunSettings."""
        processes = self.processes
        if metad.journal is not None:
            metad.journal.release_bias()
        self._check_walkers(settings.get("batch", 1))
        if self.resumes:
            stored = processes.on_root(lambda: RunFolder(self.layout.path).settings.metadynamics)
            adopt_anchors(metad.all_cvs, stored["cvs"] + stored["logged"])
        self.metad = metad
        self._scheduler = Scheduler(self.schedule, metad.learns and not self._frozen)
        self.settings = RunSettings(
            self.source.engine,
            describe_metadynamics(metad),
            self._scheduler.pace,
            self._scheduler.stride,
            processes.walkers,
            frozen=self._frozen,
            **settings,
        )
        if processes.walkers > 1:
            check_same_walkers(processes.gather(self.settings)[:: processes.ranks_per_walker])
        if self.resumes:
            processes.on_root(self._claim_folder)
        elif self._first_bias is not None:
            assert self._start_from is not None
            stored = RunFolder(self._start_from).settings.metadynamics
            with self.findings, error_context(f"cannot start from {self._start_from}"):
                adopt(metad, self._first_bias, stored["cvs"] + stored["logged"])
                adopt_ladder(metad, self._first_bias, self._frozen)
            self._first_bias = None
        if (
            self._frozen
            and not self.resumes
            and metad.ladder
            and metad.ladder.rounds_of_survey_left()
        ):
            raise InputError(
                "frozen: the ladder has no weights yet; start from a run that has learned them, "
                "or leave the ladder out"
            )
        metad.journal, self.source.recording_to = self, self.out

    def prepare_ladder(
        self, degrees: int, has_barostat: bool = False, heat_log: HeatLog | None = None
    ) -> None:
        """Call before the first `begin`, with the system's degrees of freedom."""
        self._ladder_plan, self._heat = (degrees, has_barostat), heat_log

    def _check_walkers(self, batch: int) -> None:
        walkers, ranks = self.walkers, self.processes.walkers
        if walkers in (1, ranks * batch):
            return
        if batch == 1:
            raise InputError(
                f"{walkers} walkers need {walkers} MPI ranks and mpi4py, found {ranks}; "
                f"start with: mpiexec -n {walkers} python ..."
            )
        raise InputError(
            f"walkers: expected {ranks * batch}, for {batch} systems on each of {ranks} "
            f"MPI ranks, found {walkers}"
        )

    def _claim_folder(self) -> None:
        self._lock = lock_folder(self.layout.path)
        check_same_run(RunFolder(self.out), self.settings)

    def settle(self, step: int, values: np.ndarray, from_restart_file: bool = False) -> None:
        """Agree on the bias to go on with. The engine must evaluate it afresh afterwards.

        A run that resumes goes back to `step`, where the CVs have these (batch, CVs) values.
        In a new one, all walkers take the root's bias and its choice of periodic images.
        from_restart_file: the positions are from this run, so even its first step is surely meant.
        """
        processes, metad = self.processes, self.metad
        if self.resumes:
            arrivals = processes.gather((step, values[-1]))[:: processes.ranks_per_walker]
            point = processes.on_root(
                lambda: go_back(RunFolder(self.layout.path), metad, arrivals, from_restart_file)
            )
            if not processes.is_root:
                load_arrays(metad, point.state)
            self._open_files(point.moments[processes.walker], point.n_hills, point.next_round)
        elif processes.walkers > 1:
            if len(set(counts := processes.gather(metad.n_hills))) > 1:
                raise InputError(f"walkers: expected one bias, found biases of {counts} hills")
            cvs, state = processes.on_root(lambda: (describe(metad.all_cvs), state_arrays(metad)))
            if not processes.is_root:
                adopt_anchors(metad.all_cvs, cvs)
                load_arrays(metad, state)

    def _create_folder(self) -> None:
        metad, (degrees, has_barostat) = self.metad, self._ladder_plan
        if metad.ladder is not None:
            metad.ladder.plan_survey(degrees, self.settings.pace)
        # The CVs are anchored at their first evaluation, which may be later than `open`.
        described = describe_metadynamics(metad)
        self.settings = replace(self.settings, metadynamics=described, has_barostat=has_barostat)

        def create() -> None:
            self._lock = create_folder(self.layout.path, self.settings, metad)

        self.processes.on_root(create)

    def own_path(self, name: str) -> Path:
        """The path of a file in the run folder that is this walker's alone."""
        return self.layout.walker_path(name, self.processes.walker, self.processes.walkers)

    def close(self, values: np.ndarray | None = None, *, failed: bool = False) -> None:
        """Wait for the other walkers, save, and give everything back. A failure saves nothing.

        An engine that runs on afterwards has a frozen bias, and nothing more is written.
        """
        if self.is_closed:
            return
        try:
            with self.findings:
                self._close_files(values, failed)
            if self.clock is not None and not failed and self.processes.is_root:
                self._advise()
        finally:
            self.findings.keep_in(None)
            self.source.recording_to = None
            if (metad := self.source.metad) is not None and metad.journal is self:
                metad.journal = None
            if self._lock is not None:
                self._lock.release()

    def _advise(self) -> None:
        """After a run without a bias, print the widths and bounds that its CVs suggest."""
        metad = self.metad
        if metad.bias.dimension or metad.ladder is not None:
            return
        text = ColvarFormat(metad, self.settings.batch)
        rows = read_colvar(self.own_path("COLVAR"), text.n_columns)
        values = rows[:, 1 : 1 + len(text.scales)] / text.scales
        print(advice(metad.all_cvs, metad.units, values), file=sys.stderr)

    # For the engines that Python drives.

    def __enter__(self) -> Self:
        self.source.recording_to = self.out
        return self

    def start(
        self,
        metad: TTMetadynamics,
        step: int,
        timestep: float,
        sample: Callable[[], Sample],
        save_restart: Callable[[], str],
        *,
        from_restart_file: bool = False,
        **settings: Any,
    ) -> None:
        """Open the run, and begin its dynamics at `step`.

        sample: evaluates the present positions afresh, with the bias and the CVs as they are.
        save_restart: is called after a signal, and returns how to go on from what it wrote.
        """
        self.open(metad, **settings)
        self.settle(step, sample().values, from_restart_file)
        self.signals.__enter__()
        self._sample, self._save_restart = sample, save_restart
        self.begin(step, timestep, sample())

    def follow(self, step: int, timestep: float, sample: Sample) -> bool:
        """Call `advance`, or `begin` if the user has set the step counter."""
        assert self.clock is not None
        if not self.clock.step <= step <= self.next_event:
            self.begin(step, timestep, sample)
            return False
        return step != self.clock.step and self.advance(step, timestep, sample)

    def stop_if_asked(self) -> None:
        """Call between steps, once the engine's own output has seen the last one."""
        if self.must_stop:
            raise _Stop

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        was_stopped = False
        try:
            if error is not None and not isinstance(error, _Stop):
                self.processes.fail(describe_error(error))
            elif self.is_recording:
                was_stopped = self._finish()
        except BaseException as failure:
            self.processes.fail(describe_error(failure))
            raise
        finally:
            self.close(failed=True)
            self.signals.__exit__()
        if was_stopped:
            is_ctrl_c = signal.SIGINT in self.signals.received
            raise (KeyboardInterrupt() if is_ctrl_c else SystemExit(0)) from None

    def _finish(self) -> bool:
        """Returns whether a signal has come, to any walker."""
        self.close(self._sample().values if self.must_stop else None)
        if not any(self.processes.gather(bool(self.signals.received))):
            return False
        way_on = self.processes.gather(self._save_restart())[0]
        if self.processes.walkers > 1:
            way_on += " (each walker has its own file)"
        self.announce_stop(way_on)
        return True

    def announce_stop(self, way_on: str) -> None:
        if self.processes.is_root and self.clock is not None:
            print(f"stopped by a signal at step {self.clock.step}; {way_on}", file=sys.stderr)
