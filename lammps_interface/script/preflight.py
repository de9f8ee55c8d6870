"""Mistakes that a script's text already shows, found before LAMMPS touches any file."""

from pathlib import Path

from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.checks.forces import order_problem, surely_misordered
from torch_ttmetad.lammps_interface.fixes.base import RESPA_PROBLEM, fix_line
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.script.commands import Command, read_script
from torch_ttmetad.lammps_interface.script.nesting import inner_commands, walk
from torch_ttmetad.lammps_interface.script.vocabulary import (
    FIXES_THAT_MAKE_ATOMS,
    MAKE_ATOMS,
    REPLICA_METHODS,
)


def check_fix_arguments(command: Command) -> None:
    expected, found = fix_line(command.word(1)), " ".join(command.words)
    if command.words[3:] != expected.split()[3:]:
        raise InputError(f"{command.where}expected '{expected}', found '{found}'")


def check_is_plain_dynamics(command: Command) -> None:
    """For a command that is given while the bias acts."""
    if command.name in REPLICA_METHODS:
        raise InputError(
            f"{command.where}{command.name} leaves no single trajectory for hills to follow; "
            f"expected run or minimize, or 'unfix {BiasFix.name}' before this line"
        )


def missing_fix(script: Path, name: str) -> str:
    return f"{script}: found no fix '{name}'; add this line before any fix shake: {fix_line(name)}"


class Preflight:
    """The commands of a script and of the files it names, in the order of the text."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._commands: list[Command] = []
        self._is_complete = True  # the text shows every command that can run
        for command in walk(read_script(path), self._read, frozenset([str(path)])):
            if command is None or command.name == "python":
                self._is_complete = False
            else:
                self._commands.append(command)

    def _read(self, path: Path) -> list[Command] | None:
        if not path.is_file():
            return None
        if any(_may_replace(command, path) for command in self._commands):
            self._is_complete = False
        return read_script(path)

    def defines_variable(self, name: str) -> bool:
        return any(command.words[:2] == ["variable", name] for command in self._commands)

    def atoms_come_before_dynamics(self) -> bool:
        has_loops = any(command.name == "jump" for command in self._commands)
        may_have_run = False
        for command in self._commands:
            may_have_run |= command.name in ("run", "minimize") or (
                has_loops and command.name == "label"
            )
            style = command.word(3) if command.name == "fix" else ""
            if style.startswith(FIXES_THAT_MAKE_ATOMS) or "$" in style:
                return False
            if may_have_run and command.name in MAKE_ATOMS:
                return False
        restarts = any(c.name == "jump" and not c.word(2) for c in self._commands)
        return self._is_complete and not restarts

    def check(self, name: str) -> None:
        """For the fix called `name`. What only running can tell is checked again then."""
        fixes = [command for command in self._commands if command.name == "fix"]
        ours = [command for command in fixes if command.word(1) == name]
        if not self._is_complete:
            ours = [command for command in ours if command.origin.startswith(f"{self._path}:")]
        elif not ours and not any("$" in command.word(1) for command in fixes):
            raise InputError(missing_fix(self._path, name))
        for command in ours:
            if not command.has_variables:
                check_fix_arguments(command)
        if self._is_complete and not any(map(_departs_from_the_text, self._commands)):
            self._check_order(name)

    def _check_order(self, name: str) -> None:
        fixes: dict[str, Command] = {}
        respa = None
        for command in self._commands:
            subject = command.word(1)
            if command.name == "quit" or (command.name == "unfix" and "$" in subject):
                return
            if command.name == "fix":
                if subject == name and name not in fixes:
                    _check_earlier_fixes(command, fixes)
                fixes[subject] = command
            elif command.name == "unfix":
                fixes.pop(subject, None)
            elif command.name == "clear":
                fixes, respa = {}, None
            elif command.name == "run_style":
                respa = command if subject.startswith("respa") else None
            elif command.name == "run" and respa and name in fixes:
                raise InputError(f"{respa.origin}: {RESPA_PROBLEM}")
            elif BiasFix.name in fixes:
                check_is_plain_dynamics(command)


def _check_earlier_fixes(ours: Command, earlier: dict[str, Command]) -> None:
    for other, command in earlier.items():
        if surely_misordered(style=command.word(3), group=command.word(2)):
            problem = order_problem(ours.word(1), other, command.word(3))
            raise InputError(f"{ours.origin}: {problem}")


def _departs_from_the_text(command: Command) -> bool:
    """Whether commands may then run in another order than they stand in, or not at all."""
    if command.name == "run":
        return any(inner.name in ("fix", "unfix", "include") for inner in inner_commands(command))
    return command.name in ("if", "jump", "partition")


def _may_replace(command: Command, file: Path) -> bool:
    """Whether the file that is there now may not be the one that LAMMPS will read."""
    if command.name == "print":
        return any("$" in word or Path(word).name == file.name for word in command.words[2:])
    return command.name == "shell" and command.word(1) != "mkdir"
