"""Feeding a script to LAMMPS one command at a time.

A callback can be attached only once its fix exists, and LAMMPS offers no pause in a file.
So `jump`, `include` and the choice of an `if`'s branch happen here, and all else in LAMMPS.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_ttmetad.errors import InputError, RunError
from torch_ttmetad.lammps_interface.script.commands import Command, read_script, unquoted
from torch_ttmetad.runtime.processes import Processes

_SCRATCH = "ttmetad_scratch"
_MAX_DEPTH = 16  # LAMMPS's own limit on nested includes
# An `if` that holds none of these goes to LAMMPS whole.
_WATCHED = (
    *("jump", "include", "if", "next", "quit"),
    *("fix", "unfix", "clear", "run", "minimize", "read_restart"),
)


class Finished(Exception):
    """The script ends here."""

    def __init__(self, status: int = 0) -> None:
        self.status = status


class Interpreter:
    """`around(name, command, send)` is given each of LAMMPS's commands, and must call `send`."""

    def __init__(
        self,
        lmp: Any,
        processes: Processes,
        around: Callable[[str, Command, Callable[[], None]], None],
    ) -> None:
        self._lmp, self._processes, self._around = lmp, processes, around
        self._skips_next_jump = False
        self._depth = 0

    def run_file(self, path: Path) -> None:
        commands, position = self._read(path), 0
        while position < len(commands):
            command = commands[position]
            position += 1
            jump = self._execute(command)
            if jump is not None:
                if jump[0] != "SELF":
                    commands = self._read(Path(jump[0]))
                labels = (
                    k for k, other in enumerate(commands) if other.words == ["label", *jump[1:2]]
                )
                position = next(labels, -1) if jump[1:] else 0
                if position < 0:
                    raise InputError(f"{command.origin}: label '{jump[1]}' is not in {jump[0]}")

    def _read(self, path: Path) -> list[Command]:
        # On the rank that LAMMPS writes files from, since a script may include what it has printed.
        return self._processes.on_leader(lambda: read_script(path))

    def send(self, text: str, origin: str = "") -> None:
        try:
            self._lmp.command(text)
        except Exception as error:  # the lammps module raises no narrower kind
            message = str(getattr(error, "message", error)).strip()
            raise RunError(f"{origin}: {message}" if origin else message) from None

    def expand(self, word: str) -> str:
        """A word as its command sees it: variables replaced, unless it is in quotes."""
        if "$" not in word or unquoted(word) != word:
            return unquoted(word)
        if hasattr(self._lmp, "expand"):
            try:
                return unquoted(self._lmp.expand(word))
            except Exception as error:
                raise RunError(str(error).strip()) from None
        self.send(f"variable {_SCRATCH} string {word}")
        return self._take_scratch() or ""

    def _take_scratch(self) -> str | None:
        if not self._lmp.has_id("variable", _SCRATCH):
            return None
        value = self._lmp.extract_variable(_SCRATCH)
        self.send(f"variable {_SCRATCH} delete")
        return str(value)

    def _execute(self, command: Command) -> list[str] | None:
        """Returns the file and label of a jump that is to be taken."""
        if "$" in command.name:
            rest = command.text[command.text.index(command.name) + len(command.name) :]
            command = Command(self.expand(command.name) + rest, command.origin)
        name = command.name
        if name == "if" and _needs_watching(command):
            return self._branch(command)
        if name not in ("jump", "include", "quit", "next") or (
            name != "quit" and not command.words[1:]
        ):
            self._around(name, command, lambda: self.send(command.text, command.origin))
            return None
        arguments = [self.expand(word) for word in command.words[1:]]
        if name == "quit":
            raise Finished(int(arguments[0]) if arguments and arguments[0].isdigit() else 0)
        if name == "include":
            self._include(command, arguments[0])
        elif name == "next":
            self.send(command.text, command.origin)
            self._skips_next_jump |= not all(self._lmp.has_id("variable", v) for v in arguments)
        elif self._skips_next_jump:
            self._skips_next_jump = False
        else:
            return arguments
        return None

    def _include(self, command: Command, file: str) -> None:
        if self._depth >= _MAX_DEPTH:
            raise InputError(f"{command.origin}: includes are nested more than {_MAX_DEPTH} deep")
        self._depth += 1
        # LAMMPS replaces variables in a file's name even inside quotes.
        self.run_file(Path(self.expand(file)))
        self._depth -= 1

    def _branch(self, command: Command) -> list[str] | None:
        branches = command.branches()
        markers = [
            f'{" ".join(opening)} "variable {_SCRATCH} string {k}"'
            for k, (opening, _) in enumerate(branches)
        ]
        self.send(" ".join(markers), command.origin)
        chosen = self._take_scratch()
        jump = None
        for inner in [] if chosen is None else branches[int(chosen)][1]:
            jump = self._execute(inner) or jump
            if jump and jump[1:]:  # LAMMPS skips all commands until it meets the label
                break
        return jump


def _needs_watching(command: Command) -> bool:
    names = [inner.name for _, commands in command.branches() for inner in commands]
    return any(name in _WATCHED or "$" in name for name in names)
