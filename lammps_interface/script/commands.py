"""Reading a LAMMPS input script into commands and words, by LAMMPS's rules."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from torch_ttmetad.io.files import read_text

_QUOTED = r'""".*?"""|"[^"]*"|\'[^\']*\''
_WORD = re.compile(rf"{_QUOTED}|#.*|(?:\$\([^#]*?\)(?=\s|$)|[^\s#])+", re.DOTALL)


@dataclass(frozen=True)
class Command:
    text: str
    origin: str  # file and line

    @cached_property
    def words(self) -> list[str]:
        """With their quotes, and with variables not yet replaced."""
        return [word for word in _WORD.findall(self.text) if not word.startswith("#")]

    @property
    def name(self) -> str:
        return self.words[0] if self.words else ""

    def branches(self) -> list[tuple[list[str], list["Command"]]]:
        """Of an `if`: the words that open each branch, and the commands in it."""
        words, result = self.words, []
        if len(words) < 4 or words[2] != "then":
            return []
        result.append((words[:3], list[Command]()))
        rest = iter(words[3:])
        for word in rest:
            if word in ("elif", "else"):
                result.append(([word, next(rest, "")] if word == "elif" else [word], []))
            else:
                result[-1][1].append(Command(unquoted(word), self.origin))
        return result


def unquoted(word: str) -> str:
    for quote in ('"""', '"', "'"):
        if len(word) >= 2 * len(quote) and word.startswith(quote) and word.endswith(quote):
            return word[len(quote) : -len(quote)]
    return word


def read_script(path: Path) -> list[Command]:
    return _parse(read_text(path), str(path))


@lru_cache(maxsize=64)
def _parse(text: str, name: str) -> list[Command]:
    commands, pending, first = [], "", 1
    for number, line in enumerate(text.split("\n"), 1):
        if not pending:
            first = number
        pending += line
        if pending.rstrip().endswith("&"):
            pending = pending.rstrip()[:-1]
        elif pending.count('"""') % 2:
            pending += "\n"
        else:
            commands.append(Command(pending, f"{name}:{first}"))
            pending = ""
    return [*commands, Command(pending, f"{name}:{first}")] if pending else commands
