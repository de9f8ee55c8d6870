"""Flags of the form NAME=LOW:HIGH and NAME=VALUE. Values stay text until their CV is known."""

import re
from collections.abc import Iterable

from ..errors import InputError, error_context
from ..units import split_quantity


def named_values(words: Iterable[str], flag: str, form: str) -> dict[str, list[str]]:
    """`form` is "NAME=LOW:HIGH" or "NAME=VALUE". A word may hold several, between commas."""
    entries: list[str] = []
    for word in words:
        first, *rest = word.split(",")
        entries.append(first)
        for piece in rest:
            if "=" in piece and "=" in entries[-1]:
                entries.append(piece)
            else:  # a comma in a name, or between the ends of a range
                entries[-1] += f",{piece}"
    found = {}
    for entry in entries:
        name, _, text = entry.strip().rpartition("=")
        name, values = name.strip(), re.split("[:,]", text)
        if not name or len(values) != 1 + form.count(":"):
            raise InputError(f"{flag}: expected {form}, found '{entry}'")
        if name in found:
            raise InputError(f"{flag}: '{name}' is given twice; expected each CV once")
        with error_context(f"{flag} {name}"):
            for value in values:
                split_quantity(value)
        found[name] = values
    return found
