"""A run of an engine that is driven from Python: its walkers, its start, and how it ends."""

import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..cvs.collection import adopt_anchors, describe
from ..errors import InputError, describe_error, error_context
from ..io.files import PathLike
from ..metadynamics import TTMetadynamics
from ..store.checkpoints import load_arrays, state_arrays
from ..store.run_folder import load
from ..store.text_formats import Energies
from ..transfer import adopt
from .processes import Processes, start_processes
from .run import RunRecorder
from .schedule import Schedule
from .signals import StopSignals


class Sample(NamedTuple):
    """What the bias finds at a step, in the order in which a RunRecorder takes it."""

    values: np.ndarray  # (batch, CVs)
    bias: Energies
    energy: Energies
    term_energies: np.ndarray | None


@dataclass(frozen=True)
class RunOptions:
    """`walkers` counts those of all processes; 1 is a single process with a batch of any size."""

    out: PathLike
    schedule: Schedule
    walkers: int = 1
    resume: bool = False
    start_from: PathLike | None = None


class _Stop(BaseException):
    """Unwinds the engine's loop and the user's, past any `except Exception`."""


class Recording:
    """Enter it, check the system, call `begin`, and then `advance` after steps.

    A signal ends the block at the next `stop_if_asked`: the folder is saved, the engine leaves a
    restart file, and the process exits with 0, or gets its KeyboardInterrupt. An error on one
    MPI rank ends all of them.
    """

    recorder: RunRecorder

    def __init__(self, engine: str, options: RunOptions) -> None:
        self._engine, self.options = engine, options
        self.is_entered = self.has_begun = False
        self.processes = Processes()
        self._cleanup = ExitStack()

    def __enter__(self) -> "Recording":
        if self.options.walkers > 1:
            self.processes = start_processes(extra="mpi")
            self.processes.split(self.processes.ranks_per_walker)
        self.is_entered = True
        return self

    def own_path(self, name: str) -> Path:
        """A file in the run folder that is this process's alone."""
        return self.recorder.layout.walker_path(name, self.processes.walker, self.processes.walkers)

    def check_walkers(self, batch: int) -> None:
        walkers, ranks = self.options.walkers, self.processes.walkers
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

    def begin(
        self,
        metad: TTMetadynamics,
        step: int,
        timestep: float,
        sample: Callable[[], Sample],
        save_restart: Callable[[], str],
        *,
        from_own_restart: bool = False,
        **settings: Any,
    ) -> None:
        """Open the folder, or take it and the bias back to `step`.

        sample: evaluates the present positions afresh, with the bias and the CVs as they are.
        save_restart: called after a signal; returns how to go on from what it wrote.
        from_own_restart: the positions are from this folder, so even step 0 is surely meant.
        settings: further fields of RunSettings.
        """
        options, processes = self.options, self.processes
        self.check_walkers(settings.get("batch", 1))
        recorder = self.recorder = RunRecorder(
            metad,
            options.out,
            options.schedule,
            self._engine,
            resume=options.resume,
            processes=processes,
            **settings,
        )
        self._cleanup.callback(recorder.close, failed=True)
        if options.resume:
            recorder.restore(step, sample().values, from_own_restart)
        else:
            self._take_first_bias(metad)
        self._signals = StopSignals(recorder, spares_users_handlers=True)
        self._cleanup.enter_context(self._signals)
        first = sample()
        recorder.begin(step, timestep, *first)
        self.step, self._sample, self._save_restart = step, sample, save_restart
        self.has_begun = True

    def _take_first_bias(self, metad: TTMetadynamics) -> None:
        """All walkers start with the root's bias and its choice of periodic images."""
        processes = self.processes
        if (origin := self.options.start_from) is not None:
            loaded = load(origin)
            with error_context(f"cannot start from {origin}"):
                adopt(metad, loaded)
        if processes.walkers == 1:
            return
        if len(set(counts := processes.gather(metad.n_hills))) > 1:
            raise InputError(f"walkers: expected one bias, found biases of {counts} hills")
        cvs, state = processes.on_root(lambda: (describe(metad.all_cvs), state_arrays(metad)))
        if not processes.is_root:
            adopt_anchors(metad.all_cvs, cvs)
            load_arrays(metad, state)

    def advance(self, step: int, timestep: float, sample: Sample) -> bool:
        """Dynamics is at `step`. Returns whether a hill was due."""
        recorder, previous = self.recorder, self.step
        self.step = step
        if not previous <= step <= recorder.next_event:  # the user has set the step counter
            recorder.begin(step, timestep, *sample)
            return False
        return step != previous and recorder.advance(step, timestep, *sample)

    def stop_if_asked(self) -> None:
        """Call between steps, once the engine's own output has seen the last one."""
        if self.has_begun and self.recorder.must_stop:
            raise _Stop

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.is_entered = False
        with self._cleanup:
            if error is not None and not isinstance(error, _Stop):
                self.processes.fail(describe_error(error))
                return
            try:
                was_stopped = self.has_begun and self._finish()
            except BaseException as failure:
                self.processes.fail(describe_error(failure))
                raise
        if was_stopped:
            is_ctrl_c = signal.SIGINT in self._signals.received
            raise (KeyboardInterrupt() if is_ctrl_c else SystemExit(0)) from None

    def _finish(self) -> bool:
        """Returns whether a signal has come, to any walker."""
        recorder, processes = self.recorder, self.processes
        recorder.close(self._sample().values if recorder.must_stop else None)
        if not any(processes.gather(recorder.wants_stop)):
            return False
        advice = processes.gather(self._save_restart())[0]
        if processes.is_root:
            own = " (each walker has its own file)" * (processes.walkers > 1)
            print(f"stopped by a signal at step {self.step}; {advice}{own}", file=sys.stderr)
        return True
