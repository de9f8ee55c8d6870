"""The entry point. Imports nothing heavy until a command needs it."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from ..errors import InputError, MetadynamicsWarning, RunError
from .parser import build_parser

_show_other_warning = warnings.showwarning


def _show_warning(message: Any, category: type[Warning], *rest: Any) -> None:
    if issubclass(category, MetadynamicsWarning):
        start = "\r\033[K" if sys.stderr.isatty() else ""  # over the progress bar
        print(f"{start}warning: {message}", file=sys.stderr, flush=True)
    else:
        _show_other_warning(message, category, *rest)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    cut = words.index("--") if words[:1] == ["run"] and "--" in words else len(words)
    arguments = build_parser().parse_args(words[:cut])
    arguments.lammps_flags = words[cut + 1 :]
    with warnings.catch_warnings():
        warnings.simplefilter("default", MetadynamicsWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            commands = import_module(f"{__package__}.{arguments.module}")
            return int(getattr(commands, arguments.command)(arguments) or 0)
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (InputError, RunError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
