"""Reading a LAMMPS input script into commands and words, by LAMMPS's rules."""

import re
import string
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from torch_ttmetad.io.files import read_text

_QUOTED = r'""".*?"""|"[^"]*"|\'[^\']*\''
_QUOTATION = re.compile(_QUOTED, re.DOTALL)
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^#])*+", re.DOTALL)
_WORD = re.compile(r'"""(.*?)"""|"([^"]*)"|\'([^\']*)\'|(\S+)', re.DOTALL)
# LAMMPS accepts what word processors and web pages make of spaces, quotes and signs.
_TO_ASCII = {
    **dict.fromkeys((0xA0, *range(0x2000, 0x200C), 0x202F, 0x205F, 0x2060, 0x2063, 0xFEFF), " "),
    **dict.fromkeys((0x2018, 0x2019), "'"),
    **dict.fromkeys((0x201C, 0x201D), '"'),
    **dict.fromkeys((0x2D6, 0x2064), "+"),
    **dict.fromkeys((0x2D7, 0x2212), "-"),
}


@dataclass(frozen=True)
class Command:
    text: str
    origin: str  # file and line, or empty

    @classmethod
    def from_words(cls, words: Iterable[str], origin: str) -> "Command":
        """The command in which LAMMPS finds just these words, and nothing to substitute."""
        return cls(" ".join(map(_quoted, words)), origin)

    @cached_property
    def code(self) -> str:
        """The text without its comment."""
        return _BEFORE_COMMENT.findall(self.text)[0].translate(_TO_ASCII)

    @cached_property
    def words(self) -> list[str]:
        """Without their quotes."""
        return split_words(self.code)

    @property
    def name(self) -> str:
        return self.word(0)

    @property
    def where(self) -> str:
        """The opening of a message about it."""
        return f"{self.origin}: " if self.origin else ""

    def word(self, index: int) -> str:
        """Empty past the last word."""
        return self.words[index] if index < len(self.words) else ""

    @cached_property
    def has_variables(self) -> bool:
        """Those in quotes are left to the command itself."""
        return "$" in _QUOTATION.sub("", self.code)


def split_words(code: str) -> list[str]:
    return ["".join(groups) for groups in _WORD.findall(code)]


def _quoted(word: str) -> str:
    if re.fullmatch(r"""[^\s$#"']+""", word):
        return word
    quote = next((quote for quote in "\"'" if quote not in word), '"""')
    return f"{quote}{word}{quote}"


def read_script(path: Path) -> list[Command]:
    return parse_script(read_text(path), str(path))


@lru_cache(maxsize=64)
def parse_script(text: str, name: str) -> list[Command]:
    commands, pending, first = [], "", 1
    for number, line in enumerate(text.split("\n"), 1):
        if not pending:
            first = number
        pending = (pending + line).rstrip(string.whitespace)
        if pending.endswith("&"):
            pending = pending[:-1]
        elif pending.count('"""') % 2:
            pending += "\n"
        else:
            commands.append(Command(pending, f"{name}:{first}"))
            pending = ""
    return [*commands, Command(pending, f"{name}:{first}")] if pending else commands
