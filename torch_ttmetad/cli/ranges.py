"""Flags of the form NAME=LOW:HIGH."""

import math
import re
from collections.abc import Iterable

from ..errors import InputError


def named_ranges(words: Iterable[str], flag: str) -> dict[str, list[float]]:
    ranges = {}
    for word in words:
        name, _, pair = word.rpartition("=")
        try:
            low, high = map(_number, re.split("[:,]", pair))
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{flag}: expected NAME=LOW:HIGH, found '{word}'")
        if name in ranges:
            raise InputError(f"{flag}: '{name}' is given twice; expected one range for each CV")
        ranges[name] = [low, high]
    return ranges


def _number(text: str) -> float:
    return {"pi": math.pi, "-pi": -math.pi}.get(text.strip().lower()) or float(text)
