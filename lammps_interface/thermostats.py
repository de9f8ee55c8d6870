"""Noticing a thermostat that would make plausible free energies wrong."""

import itertools
import math
from collections.abc import Callable

from torch_ttmetad.errors import warn
from torch_ttmetad.lammps_interface.script.commands import Command

# Where the start and end temperatures stand among the words of a fix command.
_FIRST_TEMPERATURE = {"langevin": 4, "temp/berendsen": 4, "temp/csvr": 4, "temp/csld": 4}
_SMALL_SYSTEM = 1000


class Thermostats:
    def __init__(self, temperature: float, expand: Callable[[str], str]) -> None:
        self._temperature, self._expand = temperature, expand
        self._problems: dict[str, str] = {}

    def note(self, name: str, command: Command, n_atoms: int) -> None:
        """A fix command that LAMMPS has accepted."""
        words, style = command.words, "".join(command.words[3:4])
        self.forget(name)
        first = _FIRST_TEMPERATURE.get(style)
        if style.startswith(("nvt", "npt", "rigid/n")) and "temp" in words[4:]:
            first = words.index("temp", 4) + 1
        for word in [] if first is None else words[first : first + 2]:
            try:
                value = float(self._expand(word))
            except ValueError:  # follows a variable
                continue
            if not math.isclose(value, self._temperature, rel_tol=0.01):
                self._problems[name] = (
                    f"{command.origin}: fix {name} holds the temperature at {value:g}, but the "
                    f"config says {self._temperature:g}; free energies need the two to agree"
                )
        pairs = list(itertools.pairwise(words))
        if style == "langevin" and ("zero", "yes") in pairs and n_atoms < _SMALL_SYSTEM:
            self._problems[name] = (
                f"{command.origin}: 'zero yes' heats a small molecule of unequal masses; "
                "leave it off, and use fix recenter"
            )

    def forget(self, name: str | None = None) -> None:
        self._problems = {k: v for k, v in self._problems.items() if name not in (None, k)}

    def warn_once(self) -> None:
        """Call before biased dynamics."""
        for problem in self._problems.values():
            warn(problem)
        self.forget()
