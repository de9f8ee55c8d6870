"""What the checks find during a run, kept in its folder for the analysis to repeat."""

import re
from contextvars import Token
from pathlib import Path

from ..errors import LISTENER
from ..io.files import Appender

_NUMBERS = re.compile(r"(?<![\w'])\d[\d.]*")


class Findings:
    """Within `with findings:` it hears the warnings. They wait until the folder exists."""

    def __init__(self) -> None:
        self._path: Path | None = None
        self._waiting: list[str] = []
        self._tokens: list[Token] = []

    def __enter__(self) -> None:
        self._tokens.append(LISTENER.set(self._note))

    def __exit__(self, *_: object) -> None:
        LISTENER.reset(self._tokens.pop())

    def keep_in(self, path: Path | None) -> None:
        """Write them to this file, or with None stop doing so."""
        self._path, waiting, self._waiting = path, self._waiting, []
        for message in waiting:
            self._note(message)

    def _note(self, message: str) -> None:
        line = " ".join(message.split())
        if self._path is None:
            self._waiting.append(line)
            return
        # A resumed run, or another walker, finds the same with other numbers.
        known = self._path.read_text("utf-8", "replace") if self._path.exists() else ""
        if _NUMBERS.sub("", line) not in _NUMBERS.sub("", known).splitlines():
            file = Appender(self._path)
            file.write(f"{line}\n".encode())
            file.close()
