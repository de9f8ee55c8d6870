"""The arguments of fixes, which LAMMPS does not tell, from the commands that we have seen."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Definition:
    """A `fix` or `pair_style` command."""

    style: str
    arguments: list[str]
    origin: str  # file and line, or empty
    group: str = ""
    switches: dict[str, bool] = field(default_factory=dict)  # of energy, virial and shift

    def note_switches(self, options: Sequence[str]) -> None:
        """From `fix_modify` or `pair_modify`."""
        for key, value in itertools.pairwise(options):
            if key in ("energy", "virial", "shift"):
                self.switches[key] = value not in ("no", "off", "false", "0")


class CommandHistory:
    """Holds all definitions under `ttmetad run`, and those after `attach` on a user's object."""

    def __init__(self) -> None:
        self.fixes: dict[str, Definition] = {}
        self.pair_style: Definition | None = None
        self.revision = 0  # rises whenever LAMMPS's fixes may have changed
        self.potential_virial = np.zeros(6)  # LAMMPS does not tell it back
        self._constants: dict[str, str] = {}

    def note(self, words: Sequence[str], origin: str = "") -> None:
        """Take a command that LAMMPS has accepted, with its variables substituted."""
        match list(words):
            case ["fix", name, group, style, *arguments]:
                self.fixes[name] = Definition(style, arguments, origin, group)
                self.revision += 1
            case ["unfix", name]:
                self.fixes.pop(name, None)
                self.revision += 1
            case ["fix_modify", name, *options] if name in self.fixes:
                self.fixes[name].note_switches(options)
            case ["pair_style", style, *arguments]:
                kept = self.pair_style.switches if self.pair_style else {}
                is_same = self.pair_style is not None and self.pair_style.style == style
                self.pair_style = Definition(
                    style, arguments, origin, switches=kept if is_same else {}
                )
            case ["pair_modify", *options] if self.pair_style is not None:
                self.pair_style.note_switches(options)
            case ["variable", name, "equal", formula]:
                self._constants[name] = formula
            case ["variable", name, *_]:
                self._constants.pop(name, None)
            case ["clear"]:
                self.forget()

    def forget(self) -> None:
        self.fixes, self.pair_style = {}, None
        self.revision += 1

    def number(self, word: str) -> float | None:
        """The value of an argument, unless it is a formula: evaluating one can have effects."""
        try:
            return float(self._constants.get(word[2:], "") if word.startswith("v_") else word)
        except ValueError:
            return None
