"""Compiled kernels on disk, where no state of the folder can give a wrong one.

Numba's own cache has an index of numbered files, which a failed write leaves naming old code.
Here a kernel is one file, named after all that went into it and sealed with a hash of that name
and its contents. Any other file is passed over, and the kernel is compiled again.
"""

import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from .. import __version__

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


def _read_sources() -> str:
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    return _digest(__version__.encode(), *(path.read_bytes() for path in paths))


_IMPORTED_SOURCES = _read_sources()


@cache
def announce_compiling() -> None:
    if all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES):
        with suppress(OSError):
            print("Compiling the kernels, which can take a minute the first time.", file=sys.stderr)


class KernelCache(FunctionCache):
    """Numba chooses the folder and turns a kernel into data; this keeps the file."""

    def __init__(self, function: Callable[..., Any], others: Sequence[Any]) -> None:
        super().__init__(function)
        files = [Path(inspect.getfile(part)) for part in (function, *others)]
        sources = _digest(_IMPORTED_SOURCES.encode(), *(file.read_bytes() for file in files))
        self._stem = f"{files[0].stem}.{function.__name__}"
        self._edition = f"{self._stem}-{sources[:24]}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = sys.version, numba.__version__, llvmlite.__version__, os.getenv("NUMBA_BOUNDSCHECK")
        # Numba's key has the signature, the CPU, the function's bytecode and its closure.
        key = _digest(repr((tools, self._index_key(signature, codegen))).encode())
        return Path(self.cache_path, f"{self._edition}-{key[:24]}.kernel")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path = self._path(sig, target_context.codegen())
        with suppress(OSError):
            seal, _, data = path.read_bytes().partition(b"\n")
            if seal == _digest(path.name.encode(), data).encode():
                return self._impl.rebuild(target_context, pickle.loads(data))
        announce_compiling()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        path = self._path(sig, data.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            # After an upgrade under a running program, its modules may be of either release.
            if _read_sources() != _IMPORTED_SOURCES or not self._impl.check_cachable(data):
                return
            for other in path.parent.glob(f"{self._stem}-*"):
                if not other.name.startswith(self._edition):
                    with suppress(OSError):
                        other.unlink()
            contents = dumps(self._impl.reduce(data))
            try:
                draft.write_bytes(_digest(path.name.encode(), contents).encode() + b"\n" + contents)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
