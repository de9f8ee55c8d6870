"""Feeding a script to LAMMPS one command at a time.

A callback can be attached only once its fix exists, and LAMMPS offers no pause in a file.
So `jump`, `include` and the choice of an `if`'s branch happen here, and all else in LAMMPS.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from torch_ttmetad.errors import InputError, RunError
from torch_ttmetad.lammps_interface.script.commands import Command, read_script
from torch_ttmetad.lammps_interface.script.console import Console
from torch_ttmetad.lammps_interface.script.nesting import branches, inner_commands, walk
from torch_ttmetad.lammps_interface.script.segments import segments
from torch_ttmetad.lammps_interface.script.vocabulary import FLOW, MOVE_THE_STEP, SHAPE_THE_DYNAMICS
from torch_ttmetad.run.processes import Processes

_MAX_DEPTH = 16  # LAMMPS's own limit on nested files
_NEVER_UNSEEN = (*FLOW, *MOVE_THE_STEP, "clear", "read_restart")
# We read the arguments of these, so their variables are replaced before LAMMPS gets the line.
_READ_HERE = (*FLOW, "include", "if", "partition", "run", *SHAPE_THE_DYNAMICS)


class Finished(Exception):
    """The script ends here."""

    def __init__(self, status: int = 0) -> None:
        self.status = status


@dataclass
class _OpenFile:
    commands: list[Command]
    position: int = 0


class Interpreter:
    """`perform(command)` is given each command that is LAMMPS's to carry out, and must send it.

    It sees every `fix` and `unfix` of `own_fixes`, and those of others outside a `run ... every`.
    """

    def __init__(
        self,
        console: Console,
        processes: Processes,
        perform: Callable[[Command], None],
        own_fixes: Collection[str],
    ) -> None:
        self._console, self._processes = console, processes
        self._perform, self._own_fixes = perform, own_fixes
        self._files: list[_OpenFile] = []
        self._skips_next_jump = False
        self._pending_jump: Command | None = None  # all is skipped until its label comes

    def run_file(self, path: Path) -> None:
        file = _OpenFile(self._read(path))
        self._files.append(file)
        while file.position < len(file.commands):
            file.position += 1
            self._execute(file.commands[file.position - 1])
        self._files.pop()
        if (jump := self._pending_jump) is not None:
            raise InputError(f"{jump.origin}: label '{jump.word(2)}' is not in {jump.word(1)}")

    def _read(self, path: Path) -> list[Command]:
        # On the MPI rank that LAMMPS writes files from: a script may include what it has printed.
        return self._processes.on_leader(lambda: read_script(path))

    def _read_if_there(self, path: Path) -> list[Command] | None:
        return self._processes.on_leader(lambda: read_script(path) if path.is_file() else None)

    def _execute(self, typed: Command) -> None:
        if self._pending_jump is not None:
            if typed.words != ["label", self._pending_jump.word(2)]:
                return
            self._pending_jump = None
        command = typed
        if typed.name in _READ_HERE or "$" in typed.name:
            command = self._console.substituted(typed)
        match command.words:
            case ["jump", _] | ["jump", _, _]:
                self._jump(command)
            case ["include", file]:
                self._include(file, command.origin)
            case ["quit", *status]:
                if not re.fullmatch(r"([+-]?\d+)?", found := " ".join(status)):
                    raise InputError(f"{command.origin}: quit: expected a status, found '{found}'")
                raise Finished(int(found or 0))
            case ["next", *variables]:
                self._perform(command)
                self._skips_next_jump |= not all(map(self._console.has_variable, variables))
            case ["if", _, "then", *_] if _holds_watched(command):
                self._branch(command)
            case ["partition", _, _, _, *_]:
                if self._console.is_in_partition(command):
                    self._execute((inner_commands(typed) or inner_commands(command))[0])
            case ["run", *_] if self._must_split(command):
                self._run_in_segments(command)
            case _:
                self._perform(command)

    def _jump(self, command: Command) -> None:
        if self._skips_next_jump:
            self._skips_next_jump = False
            return
        file = self._files[-1]
        if command.word(1) != "SELF":
            file.commands = self._read(Path(command.word(1)))
        file.position = 0
        self._pending_jump = command if command.words[2:] else None

    def _include(self, file: str, origin: str) -> None:
        if len(self._files) > _MAX_DEPTH:
            raise InputError(f"{origin}: includes are nested more than {_MAX_DEPTH} deep")
        # LAMMPS replaces variables in a file's name even inside quotes.
        self.run_file(Path(self._console.substitute(file, origin)))

    def _branch(self, command: Command) -> None:
        choices = branches(command)
        chosen = self._console.chosen_branch([b.opening for b in choices], command.origin)
        for inner in [] if chosen is None else choices[chosen].commands:
            self._execute(inner)

    def _must_split(self, run: Command) -> bool:
        """Only if need be, since `elapsed`, `cpu` and `ramp()` have no value between runs."""
        return any(
            inner is None
            or inner.name in _NEVER_UNSEEN
            or (inner.name in ("fix", "unfix") and self._may_be_own(inner.word(1)))
            for inner in walk(inner_commands(run), self._read_if_there)
        )

    def _may_be_own(self, fix: str) -> bool:
        return fix in self._own_fixes or "$" in fix

    def _run_in_segments(self, run: Command) -> None:
        for segment in segments(run, self._console.step):
            start = self._console.step()
            self._perform(segment)
            if self._console.step() == start and segment.word(1) != "0":
                return  # after a time-out LAMMPS ignores runs
            try:
                for inner in inner_commands(run):
                    self._execute(inner)
            except RunError as error:
                if "between runs" not in str(error):
                    raise
                raise RunError(
                    f"{str(error).splitlines()[0]}\nttmetad has to split this 'run ... every' "
                    "into separate runs; use 'step' or 'time' there, or fix halt"
                ) from None


def _holds_watched(command: Command) -> bool:
    """If not, the `if` goes to LAMMPS whole."""
    names = [inner.name for inner in inner_commands(command)]
    return any(name in (*_READ_HERE, *_NEVER_UNSEEN) or "$" in name for name in names)
