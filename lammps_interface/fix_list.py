"""LAMMPS's fixes in the order in which they act, also while a run forbids asking for them."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.run.processes import Processes


@dataclass(frozen=True)
class Fix:
    name: str
    style: str
    group: str
    group_bit: int

    def __str__(self) -> str:
        return f"fix {self.name} ({self.style})"


def family(style: str, families: Iterable[str]) -> str | None:
    """The first of `families` that `style` is, or is a variant of, as nvt/sphere/omp is of nvt."""
    return next((name for name in families if f"{style}/".startswith(f"{name}/")), None)


class FixList:
    """A fix made since `refresh` is known from the history, or else has an empty style."""

    def __init__(self, api: LammpsApi, processes: Processes, history: CommandHistory) -> None:
        self._api, self._processes, self._history = api, processes, history
        self._listed: dict[str, Fix] = {}
        self._bits: dict[str, int] = {}
        self._revision = -1

    def refresh(self) -> None:
        """Only the `info` command tells styles and groups, and only between runs."""
        with tempfile.NamedTemporaryFile("r", prefix="ttmetad-") as file:
            self._api.command(f'info fixes groups out overwrite "{file.name}"'.encode())
            text = self._processes.on_leader(file.read)
        groups = re.findall(r"Group\[\s*(\d+)\]:\s+(\S+)", text)
        self._bits = {name: 1 << int(k) for k, name in groups}
        rows = re.findall(r"Fix\[\s*\d+\]:\s+(\S+?),\s+style = (\S+?),\s+group = (\S+)", text)
        self._listed = {name: self._fix(name, style, group) for name, style, group in rows}
        self._revision = self._history.revision

    def refresh_if_changed(self) -> None:
        if self._revision != self._history.revision or [*self._listed] != self._api.fix_names():
            self.refresh()

    def _fix(self, name: str, style: str, group: str) -> Fix:
        return Fix(name, style, group, self._bits.get(group, 0))

    def __iter__(self) -> Iterator[Fix]:
        # A fix that is removed and defined again goes to the end, and may have another style.
        ahead = list(self._listed)
        for name in self._api.fix_names():
            if name in ahead:
                ahead = ahead[ahead.index(name) + 1 :]
                yield self._listed[name]
            elif noted := self._history.fixes.get(name):
                yield self._fix(name, noted.style, noted.group)
            else:
                yield Fix(name, "", "", 0)

    def of_family(self, families: Iterable[str]) -> list[Fix]:
        return [fix for fix in self if family(fix.style, families)]
