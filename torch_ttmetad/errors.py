"""The errors and the warning that users see, and the checks that raise them."""

import difflib
import math
import numbers
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A mistake in what the user gave: an argument, a config, a script or a run folder."""


class RunError(RuntimeError):
    """A run that had started could not go on."""


class MetadynamicsWarning(UserWarning):
    """The run goes on, but its result may deserve less trust."""


def warn(message: str) -> None:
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
