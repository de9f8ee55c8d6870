"""A LAMMPS instance that the user drives: our fixes on it, and the commands that it is sent."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.fix_list import FixList
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix, fix_line
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.lammps_interface.script.commands import Command, parse_script
from torch_ttmetad.lammps_interface.script.nesting import walk
from torch_ttmetad.lammps_interface.script.preflight import (
    check_fix_arguments,
    check_is_plain_dynamics,
)
from torch_ttmetad.lammps_interface.script.vocabulary import EVALUATE_ONLY, MOVE_THE_STEP
from torch_ttmetad.run.processes import MpiProcesses, Processes

if TYPE_CHECKING:
    from lammps import lammps

_BRANCHES = ("if", "jump", "include")
# LAMMPS holds raw pointers into the fixes for as long as the process lives.
_ALIVE: list[ExternalFix] = []
_EMBEDDED: dict[int, "Guard"] = {}  # by LAMMPS's handle


class Guard:
    """Makes the object's commands raise what a callback could not, and stop on a signal.

    An instance has one, which outlives its runs. `fixes` holds the latest of each name.
    """

    def __init__(self, api: LammpsApi) -> None:
        self.api, self.history, self.processes = api, CommandHistory(), Processes()
        self.fixes: dict[str, ExternalFix] = {}
        if api.setting("world_size") > 1:
            try:
                from mpi4py import MPI
            except ImportError:
                message = "more than one MPI rank needs mpi4py, built for LAMMPS's MPI"
                raise InputError(message) from None
            self.processes = MpiProcesses(MPI.Comm.f2py(api.bind("get_mpi_comm", ctypes.c_int)()))

    @classmethod
    def of(cls, lmp: "lammps") -> "Guard":
        """`lmp` is a `lammps` object, or the SELF of a script's `python` command."""
        api = LammpsApi(lmp)
        if api.is_embedded:
            if api.handle not in _EMBEDDED:
                _EMBEDDED[api.handle] = cls(api)
            return _EMBEDDED[api.handle]
        if not hasattr(lmp, "ttmetad_guard"):
            guard = lmp.ttmetad_guard = cls(api)
            send = lmp.command
            for name in ("command", "commands_list", "commands_string", "file", "close"):
                setattr(lmp, name, guard._guarded(name, getattr(lmp, name), send))
        return lmp.ttmetad_guard

    @property
    def bias(self) -> BiasFix | None:
        fix = self.fixes.get(BiasFix.name)
        return fix if isinstance(fix, BiasFix) else None

    def install(self, fix: ExternalFix) -> None:
        """LAMMPS does not tell how often an existing fix applies its force, so it is made anew."""
        fixes = FixList(self.api, self.processes, self.history)
        fixes.refresh()
        existing = next((listed for listed in fixes if listed.name == fix.name), None)
        if existing is None or existing.style.startswith("external"):
            line = fix_line(fix.name, existing.group if existing else "all")
            self.api.command(line.encode())  # a fix that is replaced keeps its place in the order
            self.history.note(line.split())
        earlier = self.fixes.get(fix.name)
        if earlier is not None and earlier.has_timed_out:  # else LAMMPS would skip every run
            self.api.command(b"timer timeout off")
        fix.connect()
        self.fixes[fix.name] = fix
        _ALIVE.append(fix)

    def _guarded(
        self, name: str, method: Callable[..., Any], send: Callable[[str], object]
    ) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            bias = self.bias
            if name == "close":
                if bias:
                    bias.close()
                return method()
            try:
                with contextlib.ExitStack() as during:
                    if bias and not bias.run.is_closed:
                        during.enter_context(bias.run.signals)
                        during.enter_context(bias.run.findings)
                    given = next(iter([*arguments, *keywords.values()]), None)
                    with self._following(_commands(name, given)):
                        result = method(*arguments, **keywords)
            finally:
                if bias:
                    bias.catch_up()
                if bias and bias.error:
                    bias.close()
                for fix in self.fixes.values():
                    fix.raise_if_failed()
            if bias and (bias.run.signals.received or bias.run.must_stop):
                _interrupt(bias, send)
            return result

        return call

    @contextlib.contextmanager
    def _following(self, commands: list[Command]) -> Iterator[None]:
        """Keep the history up with commands that LAMMPS takes all at once."""
        names, bias = [command.name for command in commands], self.bias
        own = [c for c in commands if c.name == "fix" and c.word(1) in self.fixes]
        for command in own:
            if not command.has_variables:
                check_fix_arguments(command)
        is_biased = bias is not None and self.api.has("fix", bias.name)
        for inner in walk(commands, lambda path: _commands("file", path)):
            if inner is not None and inner.words[:2] in (["unfix", BiasFix.name], ["clear"]):
                is_biased = False
            if inner is not None and is_biased:
                check_is_plain_dynamics(inner)
        evaluates = next((name for name in names if name in EVALUATE_ONLY), None)
        if bias and evaluates and "run" in names:
            raise InputError(
                f"{evaluates} and run came in one call; send {evaluates} alone, as it gets no hills"
            )
        first_run = next((k for k, n in enumerate(names) if n in MOVE_THE_STEP + _BRANCHES), None)
        if first_run is not None:
            for fix in self.fixes.values():
                fix.before_run()
            for command in commands[:first_run]:
                self.history.note(command.words)
        try:
            with bias.without_recording() if bias and evaluates else contextlib.nullcontext():
                yield
        except Exception:
            if first_run:  # which of them LAMMPS took is unknown
                self.history.forget()
            raise
        for command in commands[first_run:]:
            self.history.note(command.words)
        if set(names) & set(_BRANCHES):
            self.history.forget()
        for name in {command.word(1) for command in own}:
            if self.api.has("fix", name):
                self.fixes[name].connect()


def _commands(method: str, given: object) -> list[Command]:
    """Variables stay as they are, and LAMMPS reports bad input."""
    if method == "file":
        path = Path(str(given))
        given = path.read_text(errors="replace") if path.is_file() else ""
    text = "\n".join(map(str, given)) if isinstance(given, list | tuple) else str(given or "")
    return [replace(command, origin="") for command in parse_script(text, "") if command.words]


def _interrupt(bias: BiasFix, send: Callable[[str], object]) -> None:
    if bias.run.must_stop:
        bias.write_stop_restart(send)
        bias.close()
    elif bias.processes.ranks_per_walker > 1:
        return  # the ranks agree on it in the next run
    bias.run.must_stop = False
    bias.run.signals.received.clear()
    raise KeyboardInterrupt
