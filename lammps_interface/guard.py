"""Watching the commands that a user sends to a `lammps` object after `attach`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix, fix_line
from torch_ttmetad.lammps_interface.fixes.bias import BiasFix
from torch_ttmetad.lammps_interface.script.run import write_stop_restart
from torch_ttmetad.run.signals import StopSignals

_BRANCHES = ("if", "jump", "include")
_RUNS = ("run", "minimize")


def guard(lmp: Any, fix: ExternalFix) -> None:
    """Make this object's commands raise what the callback could not, and stop on a signal."""
    bias = fix if isinstance(fix, BiasFix) else None
    send = lmp.command

    def guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            commands = _commands(name, next(iter([*arguments, *keywords.values()]), None))
            try:
                with (
                    StopSignals(bias.recorder) if bias else contextlib.nullcontext(),
                    _following(fix, commands),
                ):
                    result = method(*arguments, **keywords)
            finally:
                if bias:
                    bias.catch_up()
                if bias and bias.error:
                    bias.close()
                fix.raise_if_failed()
            if bias and bias.recorder.wants_stop | bias.recorder.must_stop:
                _interrupt(bias, send)
            return result

        return call

    for name in ("command", "commands_list", "commands_string", "file"):
        setattr(lmp, name, guarded(name, getattr(lmp, name)))
    if bias is not None:
        close_lammps = lmp.close

        def close() -> None:
            bias.close()
            close_lammps()

        lmp.close = close


def _commands(method: str, given: Any) -> list[list[str]]:
    """The words of each command. Variables stay as they are, and LAMMPS reports bad input."""
    if method == "file":
        is_file = isinstance(given, str | Path) and Path(given).is_file()
        given = Path(given).read_text(errors="replace") if is_file else ""
    text = "\n".join(map(str, given)) if isinstance(given, list | tuple) else str(given or "")
    unquoted = " ".join(text.split('"""')[::2])
    lines = unquoted.replace("\r", "").replace("&\n", " ").split("\n")
    return [words for line in lines if (words := line.partition("#")[0].split())]


@contextlib.contextmanager
def _following(fix: ExternalFix, commands: list[list[str]]) -> Iterator[None]:
    """Keep the fix's history up with commands that LAMMPS takes all at once."""
    names = [words[0] for words in commands]
    own = [words for words in commands if words[:2] == ["fix", fix.name]]
    for words in own:
        if words[3:] != fix_line(fix.name).split()[3:] and "$" not in "".join(words):
            raise InputError(f"expected '{fix_line(fix.name)}', found '{' '.join(words)}'")
    if "rerun" in names and "run" in names and isinstance(fix, BiasFix):
        raise InputError("rerun and run came in one call; send rerun alone, as it gets no hills")
    first_run = next((k for k, name in enumerate(names) if name in _RUNS + _BRANCHES), None)
    if first_run is not None:
        fix.before_run()
        for words in commands[:first_run]:
            fix.history.note(words)
    bias = fix if "rerun" in names and isinstance(fix, BiasFix) else None
    try:
        with bias.without_recording() if bias else contextlib.nullcontext():
            yield
    except Exception:
        if first_run:  # which of them LAMMPS took is unknown
            fix.history.forget()
        raise
    for words in commands[first_run:]:
        fix.history.note(words)
    if set(names) & set(_BRANCHES):
        fix.history.forget()
    if own and fix.api.has("fix", fix.name):
        fix.connect()


def _interrupt(bias: BiasFix, send: Callable[[str], object]) -> None:
    recorder = bias.recorder
    if recorder.must_stop:
        write_stop_restart(bias, send)
        bias.close()
    elif bias.processes.ranks_per_walker > 1:
        return  # the ranks agree on it in the next run
    recorder.wants_stop = recorder.must_stop = False
    raise KeyboardInterrupt
