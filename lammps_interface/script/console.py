"""Handing single lines to LAMMPS, and asking it what they come to."""

import re
from collections.abc import Sequence
from ctypes import c_char_p
from typing import TYPE_CHECKING, Any

from torch_ttmetad.errors import RunError
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.script.commands import Command, split_words

if TYPE_CHECKING:
    from lammps import lammps

_SCRATCH = "ttmetad_scratch"


class Console:
    """`lmp` is a `lammps` object. LAMMPS's errors become a RunError that names file and line."""

    def __init__(self, lmp: "lammps") -> None:
        self._lmp = lmp
        # Before 3Nov2022 the module's own method takes any variable for a number, and frees it.
        self._text_of = LammpsApi(lmp).bind("extract_variable", c_char_p, c_char_p, c_char_p)

    def send(self, text: str, origin: str = "") -> None:
        self._call("command", text, origin)

    def step(self) -> int:
        return int(self._lmp.extract_global("ntimestep"))

    def has_variable(self, name: str) -> bool:
        return bool(self._lmp.has_id("variable", name))

    def substituted(self, command: Command) -> Command:
        """With its variables replaced. Send this in its place: `$(next(f))` has side effects."""
        if not command.has_variables:
            return command
        words = split_words(self.substitute(command.code, command.origin))
        return Command.from_words(words, command.origin)

    def substitute(self, text: str, origin: str) -> str:
        """Replace the variables that stand outside quotes."""
        if "$" not in text:
            return text
        if hasattr(self._lmp, "expand"):
            return self._call("expand", text, origin) or ""
        # Older builds substitute in the value of a string variable, by the same rules.
        pieces = re.split(r'(""".*?""")', text, flags=re.DOTALL)
        for k in range(0, len(pieces), 2):
            if "$" in pieces[k]:
                self.send(f'variable {_SCRATCH} string """ {pieces[k]} """', origin)
                pieces[k] = (self._take_scratch() or "")[1:-1]
        return "".join(pieces)

    def chosen_branch(self, openings: Sequence[list[str]], origin: str) -> int | None:
        """Which branch of an `if` LAMMPS takes. Each condition is evaluated once at most."""
        words = [
            word
            for k, opening in enumerate(openings)
            for word in (*opening, f"variable {_SCRATCH} string {k}")
        ]
        self.send(Command.from_words(words, origin).text, origin)
        chosen = self._take_scratch()
        return None if chosen is None else int(chosen)

    def is_in_partition(self, command: Command) -> bool:
        """Whether a `partition` command applies here."""
        self.send(f"{' '.join(command.words[:3])} variable {_SCRATCH} string 1", command.origin)
        return self._take_scratch() is not None

    def _take_scratch(self) -> str | None:
        if not self.has_variable(_SCRATCH):
            return None
        value = self._text_of(_SCRATCH.encode(), None).decode()
        self.send(f"variable {_SCRATCH} delete")
        return str(value)

    def _call(self, method: str, text: str, origin: str) -> Any:
        try:
            return getattr(self._lmp, method)(text)
        except Exception as error:  # the lammps module raises no narrower kind
            message = str(getattr(error, "message", error)).strip()
            raise RunError(f"{origin}: {message}" if origin else message) from None
