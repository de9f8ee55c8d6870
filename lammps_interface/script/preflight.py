"""Mistakes that a script's text already shows, found before LAMMPS touches any file."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.fixes.base import (
    CONSTRAINTS,
    RESPA_PROBLEM,
    fix_line,
    order_problem,
)
from torch_ttmetad.lammps_interface.script.commands import Command, read_script, unquoted

_MAKE_ATOMS = ("create_atoms", "read_data", "read_restart", "read_dump", "replicate", "reset_atoms")
_FIXES_THAT_MAKE_ATOMS = ("deposit", "pour", "gcmc", "append/atoms")


def check_fix_arguments(words: Sequence[str], origin: str) -> None:
    if list(words[3:]) != fix_line("").split()[2:]:
        raise InputError(f"{origin}: expected '{fix_line(words[1])}', found '{' '.join(words)}'")


class Preflight:
    """The commands of a script and of the files it names, in the order of the text."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_complete = True  # no file or command is hidden behind a variable
        self._commands = list(self._walk(read_script(path), {path.resolve()}))

    def _walk(self, commands: list[Command], seen: set[Path]) -> Iterator[Command]:
        for command in commands:
            yield command
            if "$" in command.name:
                self._is_complete = False
            elif command.name == "if":
                for _, branch in command.branches():
                    yield from self._walk(branch, seen)
            elif command.name in ("include", "jump") and command.words[1:2] not in ([], ["SELF"]):
                other = Path(unquoted(command.words[1]))
                if not other.is_file():
                    self._is_complete = False
                elif other.resolve() not in seen:
                    yield from self._walk(read_script(other), seen | {other.resolve()})

    def defines_variable(self, name: str) -> bool:
        return any(command.words[:2] == ["variable", name] for command in self._commands)

    def atoms_come_before_dynamics(self) -> bool:
        has_run = False
        for command in self._commands:
            has_run |= command.name in ("run", "minimize")
            inserts = (
                command.name == "fix" and "".join(command.words[3:4]) in _FIXES_THAT_MAKE_ATOMS
            )
            if inserts or (has_run and command.name in _MAKE_ATOMS):
                return False
        return self._is_complete

    def check(self, name: str) -> None:
        """For the fix called `name`. What only running can tell is checked again then."""
        fixes = [c for c in self._commands if c.name == "fix" and len(c.words) > 1]
        ours = [c for c in fixes if c.words[1] == name]
        if self._is_complete and not ours and not any("$" in c.words[1] for c in fixes):
            raise InputError(missing_fix(self._path, name))
        for command in ours:
            if "$" not in command.text:
                check_fix_arguments(command.words, command.origin)
        if self._is_complete and not any(c.name in ("if", "jump") for c in self._commands):
            self._check_order(name)

    def _check_order(self, name: str) -> None:
        styles: dict[str, str] = {}
        respa = None
        for command in self._commands:
            words = [*command.words, "", "", "", ""]
            if words[0] == "fix":
                for other, style in styles.items():
                    if words[1] == name and name not in styles and style.startswith(CONSTRAINTS):
                        raise InputError(f"{command.origin}: {order_problem(name, other, style)}")
                styles[words[1]] = words[3]
            elif words[0] == "unfix":
                if "$" in words[1]:
                    return
                styles.pop(words[1], None)
            elif words[0] == "clear":
                styles, respa = {}, None
            elif words[0] == "run_style":
                respa = command if words[1].startswith("respa") else None
            elif words[0] == "run" and respa and name in styles:
                raise InputError(f"{respa.origin}: {RESPA_PROBLEM}")


def missing_fix(script: Path, name: str) -> str:
    return f"{script}: found no fix '{name}'; add this line before any fix shake: {fix_line(name)}"
