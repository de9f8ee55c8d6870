"""`run N every M` as the separate runs that LAMMPS makes of it."""

import re
from collections.abc import Callable, Iterator

from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.script.commands import Command


def segments(run: Command, current_step: Callable[[], int]) -> Iterator[Command]:
    """The caller runs each, and then the commands that follow `every`."""
    cut = run.words.index("every")
    options = [word for word in run.words[2:cut] if word != "upto"]
    remaining = _count(run, run.word(1), 0) - (current_step() if "upto" in run.words[:cut] else 0)
    interval = _count(run, run.word(cut + 1), 1)
    is_first = True
    while is_first or remaining > 0:
        steps = min(remaining, interval)
        remaining -= steps
        # Of a repeated keyword the last counts. The first set-up and the last summary are full.
        overrides = ["pre", "yes"] if is_first and "pre" in options else []
        if remaining == 0 and "post" in options:
            overrides += ["post", "yes"]
        yield Command.from_words(["run", str(steps), *options, *overrides], run.origin)
        is_first = False


def _count(run: Command, word: str, least: int) -> int:
    if not re.fullmatch(r"\+?\d+", word) or int(word) < least:
        raise InputError(f"{run.origin}: run: expected {least} or more steps, found '{word}'")
    return int(word)
