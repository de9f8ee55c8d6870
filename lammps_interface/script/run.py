"""Running a user's LAMMPS script under the bias."""

import contextlib
import signal
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch_ttmetad.errors import InputError, error_context, warn
from torch_ttmetad.exporting.read import ExportedBias
from torch_ttmetad.forces.devices import usable_device
from torch_ttmetad.io.files import PathLike
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.fixes.bias_checks import absent_atom
from torch_ttmetad.lammps_interface.fixes.potential import PotentialFix
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.lammps_interface.potentials.loading import configured_potential
from torch_ttmetad.lammps_interface.script.commands import Command
from torch_ttmetad.lammps_interface.script.console import Console
from torch_ttmetad.lammps_interface.script.interpreter import Finished, Interpreter
from torch_ttmetad.lammps_interface.script.nesting import inner_commands, walk
from torch_ttmetad.lammps_interface.script.packages import Packages
from torch_ttmetad.lammps_interface.script.preflight import (
    Preflight,
    check_fix_arguments,
    check_is_plain_dynamics,
    missing_fix,
)
from torch_ttmetad.lammps_interface.script.vocabulary import EVALUATE_ONLY, MOVE_THE_STEP
from torch_ttmetad.lammps_interface.startup import open_lammps, walker_flags
from torch_ttmetad.run.processes import Processes
from torch_ttmetad.run.run import Options, Run
from torch_ttmetad.run.source import BiasSource


class ScriptRunner:
    def __init__(
        self,
        script: Path,
        config: PathLike,
        out: PathLike,
        options: Options,
        flags: Sequence[str],
        processes: Processes,
        bias_file: PathLike | None = None,
        device: str = "cpu",
    ) -> None:
        self._script, self._processes = script, processes
        self._history, self._device = CommandHistory(), usable_device(device)
        if bias_file and options.start_from:
            raise InputError("expected --bias or --start-from, found both")
        source = BiasSource(config, "lammps", learns=not bias_file)
        assert source.config is not None
        self._config = source.config
        options = replace(options, frozen=True) if bias_file else options
        self._run = Run(source, out, options, processes)
        self._exported = ExportedBias(Path(bias_file)) if bias_file else None
        processes.split(self._run.walkers)
        self._preflight = Preflight(script)
        self._preflight.check(BiasFix.name)
        potential = None
        if self._config.potential is not None:
            self._preflight.check(PotentialFix.name)
            with error_context(self._config.path):
                potential = configured_potential(self._config.potential, self._device)
        define_walker = processes.walkers > 1 or not self._preflight.defines_variable("walker")
        self._lmp = open_lammps(walker_flags(flags, processes, define_walker), processes)
        self._api = LammpsApi(self._lmp)
        self._console = Console(self._lmp)
        self._packages = Packages(self._lmp, flags)
        self._bias: BiasFix | None = None
        self._fixes: dict[str, ExternalFix] = {}
        if potential is not None:
            fix = PotentialFix(self._api, processes, potential, self._history)
            self._fixes[fix.name] = fix
        self._own_fixes = (BiasFix.name, *self._fixes)
        self._restart_step: int | None = None
        self._signals = contextlib.ExitStack()
        self._is_biased = False

    def run(self) -> int:
        """Returns the exit status that the script asks for."""
        # Python's own handler would wait for an unbiased run to end.
        previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
        with contextlib.ExitStack() as cleanup, self._signals:
            cleanup.callback(signal.signal, signal.SIGINT, previous)
            try:
                status = self._follow_script()
            except BaseException:
                if self._bias is not None:
                    self._bias.catch_up()
                self._run.close(failed=True)
                if self._processes.walker_comm is None:  # or closing would wait for all MPI ranks
                    self._packages.close_lammps()
                raise
            if self._run.clock is None and self._processes.is_root:
                warn(f"{self._script}: no dynamics ran under fix {BiasFix.name}; nothing was saved")
            if self._bias is not None:
                self._bias.close()
        self._packages.close_lammps()
        return status

    def _follow_script(self) -> int:
        interpreter = Interpreter(self._console, self._processes, self._perform, self._own_fixes)
        status = 0
        try:
            interpreter.run_file(self._script)
        except Finished as end:
            status = end.status
            if self._processes.walkers == 1:  # other walkers would wait for this one's fix
                return status
        if self._bias is None:
            raise InputError(missing_fix(self._script, BiasFix.name))
        return status

    def _perform(self, command: Command) -> None:
        name, subject = command.name, command.word(1)
        is_ours = name == "fix" and subject in self._own_fixes
        if is_ours:
            check_fix_arguments(command)
        if self._is_biased:
            check_is_plain_dynamics(command)
        if name in ("run", "minimize") and self._bias is None:
            self._check_atoms_early()
        self._packages.prepare_for(command)
        self._send(command)
        self._remember(command)
        if is_ours:
            self._connect(subject, command)
        if name == "clear" or (name == "unfix" and subject == BiasFix.name):
            self._is_biased = False
            self._signals.close()
        if name in ("clear", "read_restart"):
            self._restart_step = None if name == "clear" else self._console.step()
        if self._bias is not None and self._run.must_stop:
            self._bias.write_stop_restart(self._console.send)
            raise Finished

    def _send(self, command: Command) -> None:
        if command.name in MOVE_THE_STEP:
            for fix in self._fixes.values():
                fix.before_run()
        bias = self._bias if command.name in EVALUATE_ONLY else None
        try:
            with self._run.findings, bias.without_recording() if bias else contextlib.nullcontext():
                self._console.send(command.text, command.origin)
        finally:
            for fix in self._fixes.values():
                fix.raise_if_failed()

    def _remember(self, command: Command) -> None:
        history = self._history
        history.note(command.words, command.origin)
        # What a `run ... every` may have redefined is no longer known.
        for inner in walk(inner_commands(command) if command.name == "run" else []):
            if inner is not None and inner.name in ("fix", "unfix", "variable"):
                history.note(["variable" if inner.name == "variable" else "unfix", inner.word(1)])

    def _connect(self, name: str, command: Command) -> None:
        if name == BiasFix.name:
            if self._bias is None:
                self._fixes[name] = self._bias = BiasFix(
                    self._api, self._run, self._history, True, self._exported, self._device
                )
            self._bias.restart_step = self._restart_step
            self._is_biased = True
            self._signals.enter_context(self._run.signals)
        with error_context(command.origin):
            self._fixes[name].connect()

    def _check_atoms_early(self) -> None:
        """So that a wrong atom does not wait for the end of an unbiased equilibration."""
        if self._api.atom_count() and self._preflight.atoms_come_before_dynamics():
            users = self._config.atoms()
            for atom, found in zip(
                users, self._api.by_id(list(users), 1, self._processes), strict=True
            ):
                if not found:
                    whose = f"{self._config.path}: CV '{users[atom]}': atoms"
                    raise InputError(absent_atom(whose, atom, self._api))
