"""The errors and the warning that users see, and the checks that raise them."""

import difflib
import math
import numbers
import re
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_MESSAGE_LENGTH = 300
_TRACEBACK = re.compile(r'^\s*(File "|Traceback |Exception raised from |from user code)', re.M)


class InputError(ValueError):
    """A mistake in what the user gave: an argument, a config, a script or a run folder.

    It is a `ValueError`. A tensor of the wrong shape, dtype or device raises a plain one.
    """


class RunError(RuntimeError):
    """A run that had started could not go on, as after a NaN. It is a `RuntimeError`."""


class MetadynamicsWarning(UserWarning):
    """The run goes on, but its result may deserve less trust. It is a `UserWarning`.

    `warnings.simplefilter("error", MetadynamicsWarning)` raises each as an exception.
    """


# Set while a run's own code is at work, so that its folder can keep what the checks find.
LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def warn(message: str, *, bears_on_results: bool = True) -> None:
    if bears_on_results and (listener := LISTENER.get()):
        listener(message)
    warnings.warn(message, MetadynamicsWarning, stacklevel=3)


@contextmanager
def error_context(where: object) -> Iterator[None]:
    """Put `where` in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The second half of a message about an unknown word."""
    options = list(choices)
    by_lower_case = {option.lower(): option for option in options}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if near:
        return f"did you mean '{by_lower_case[near[0]]}'?"
    return f"expected one of: {', '.join(options)}"


def library_message(error: BaseException) -> str:
    """Another library's complaint on one line, in whole sentences and without its traceback."""
    text = str(error).strip()
    if "Traceback of TorchScript" in text:  # the cause follows the code
        text = text.rpartition("<--- HERE")[2]
        cause = re.search(r"^[\w.]*(Error|Exception): ", text, re.M)
        text = text[cause.start() :] if cause else text.splitlines()[-1]
    text = _TRACEBACK.split(text)[0]
    kept = ""
    for sentence in re.split(r"(?<=[.!?])\s+(?=[A-Z])|\n\s*\n", text):
        longer = " ".join([*kept.split(), *sentence.split()])
        if kept and len(longer) > _MESSAGE_LENGTH:
            break
        kept = longer
    return kept.rstrip(": ") or type(error).__name__


def abridged(text: str, width: int = 60) -> str:
    """What the user gave, to quote in a message; dots show where it was shortened."""
    text = " ".join(text.split())
    return text if len(text) <= width else text[:width].rsplit(" ", 1)[0] + " ..."


def real_number(value: Any, name: str) -> float:
    if hasattr(value, "item") and getattr(value, "ndim", 1) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{name}: expected a number, found {value!r}")
    return float(value)


def positive_number(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = real_number(value, name)
    if math.isinf(number) or number < 0 or (number == 0 and not or_zero):
        expected = "of 0 or more" if or_zero else "above 0"
        raise InputError(f"{name}: expected a finite number {expected}, found {number:g}")
    return number


def whole_number(value: Any, name: str, least: int = 1, most: int = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name}: expected a whole number, found {value!r}")
    if int(value) < least:
        raise InputError(f"{name}: expected {least} or more, found {value}")
    if int(value) > most:
        raise InputError(f"{name}: found {value}, but the limit is {most}")
    return int(value)


def describe_error(error: BaseException) -> str:
    """One or two lines for what we foresaw; the whole traceback for what we did not."""
    if isinstance(error, InputError | RunError | OSError):
        return str(error)
    return "".join(traceback.format_exception(error)).rstrip()
