"""Reading text as people save it, and writing so that a kill or a full disk loses nothing."""

import bz2
import codecs
import gzip
import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import InputError, RunError

PathLike = str | os.PathLike[str]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def open_text(path: PathLike) -> Iterator[IO[str]]:
    """Undoes gzip or bzip2, a byte-order mark and foreign line ends.

    Bytes that are not UTF-8 are harmless in comments, and fail where they are parsed.
    """
    try:
        with open(path, "rb") as raw:
            stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            if raw.peek(10)[:3] == b"BZh" and raw.peek(10)[4:10] == b"1AY&SY":
                stream = bz2.BZ2File(raw)
            start = stream.peek(4)[:4]
            encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
            if encoding == "utf-8-sig" and b"\0" in start:
                raise InputError(f"{path}: expected UTF-8 text, found binary data or UTF-16")
            yield io.TextIOWrapper(stream, encoding, errors="replace")
    except (OSError, EOFError, gzip.zlib.error) as error:  # type: ignore[attr-defined]
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}") from None


def read_text(path: PathLike) -> str:
    with open_text(path) as stream:
        return stream.read()


def first_lines(path: PathLike) -> list[str]:
    """Enough of a file to tell its format; nothing if it is not text."""
    try:
        with open_text(path) as stream:
            return stream.read(16_384).split("\n")
    except InputError:
        return []


def file_digest(path: PathLike) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"{path}: cannot be written: {error.strerror or error}") from None


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream that is synced and then renamed to `path`, or else leaves no trace."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.partial")
    with _writing(path):
        try:
            with open(partial, "wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
        sync_path(path.parent)


class Appender:
    """A file to which every write goes at once, unbuffered."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _writing(path):
            self._stream = open(path, "ab", buffering=0)  # noqa: SIM115

    def write(self, data: bytes) -> None:
        with _writing(self.path):
            while data:
                data = data[self._stream.write(data) :]

    def descriptor(self) -> int:
        return self._stream.fileno()

    def sync(self) -> None:
        with _writing(self.path):
            os.fsync(self.descriptor())

    def close(self) -> None:
        self._stream.close()
