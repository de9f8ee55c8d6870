"""Selections that need no topology file: "type 1 2", "element Cl and not id 1:100"."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..chemistry.elements import element_symbol
from ..errors import InputError, abridged, error_context, suggest
from .system import SystemAtoms

KEYWORDS = ("all", "type", "element", "id", "group")
_OPERATORS = ("and", "or", "not", "(", ")")
_RANGE = re.compile(r"([0-9]{1,18})(?:[:-]([0-9]{1,18})(?::([0-9]{1,18}))?)?")
_DEEPEST = 50


# A system, and the elements of its types if the config gives them -> a mask of its atoms.
_Mask = Callable[[SystemAtoms, Sequence[str] | None], np.ndarray]


def _matching(
    keyword: str, wanted: range | str, system: SystemAtoms, type_elements: Sequence[str] | None
) -> np.ndarray:
    """The mask of one value of a keyword, which must match some atom."""
    if keyword == "group":
        return system.in_group(str(wanted))
    if keyword == "element":
        present = system.atom_elements(type_elements)
        found, first = present == wanted, wanted
    else:
        present = np.asarray(system.ids) if keyword == "id" else system.atom_types(type_elements)
        if isinstance(wanted, str):
            number = system.type_of_label(wanted)
            wanted = range(number, number + 1)
        found = (present >= wanted.start) & (present < wanted.stop)
        found, first = found & ((present - wanted.start) % wanted.step == 0), str(wanted.start)
        # A range may have gaps, such as a vacancy, but one past the end is another system's.
        if keyword == "id" and (wanted[-1] > present.max() or not found.any()):
            raise InputError(
                f"there is no atom {wanted[-1]}; IDs go from {present.min()} to {present.max()}"
            )
    if not found.any():
        others = abridged(", ".join(str(value) for value in np.unique(present) if value))
        raise InputError(f"no atom is of {keyword} {first}; the system has {others}")
    return np.asarray(found)


def _value(keyword: str, word: str) -> range | str:
    """A range of IDs or types, or else the name of a group, an element or a type."""
    if keyword == "element":
        return element_symbol(word)
    if keyword == "group" or (keyword == "type" and word[0] not in "0123456789-:"):
        return word
    if parts := _RANGE.fullmatch(word):
        first, last, step = int(parts[1]), int(parts[2] or parts[1]), int(parts[3] or 1)
        if 1 <= first <= last and step:
            return range(first, last + 1, step)
    raise InputError(f"expected a number from 1 or a rising range such as 1:100, found '{word}'")


def _joined(masks: list[_Mask], operator: str) -> _Mask:
    combine = np.logical_and if operator == "and" else np.logical_or
    return lambda *atoms: np.asarray(combine.reduce([mask(*atoms) for mask in masks]))


class Selection:
    """Parsed at once, and resolved when there is a system. `keywords` are those that it uses."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.keywords: set[str] = set()
        # A bare hyphen stays, since a type label may hold one.
        joined = re.sub(r"(?<=\d)(?!-\d)(?:\s*[:\u2013-]\s*|\s+to\s+)(?=\d)", ":", text)
        self._words = re.findall(r"[()]|[^\s(),]+", joined)[::-1]
        with error_context(f"the selection '{abridged(text)}' is not valid"):
            self._mask = self._expression(0)
            if self._words:
                raise InputError(f"expected 'and' or 'or', found '{self._words[-1]}'")

    def ids(self, system: SystemAtoms, type_elements: Sequence[str] | None = None) -> list[int]:
        """In rising order. `type_elements` are the elements of types 1, 2, ..."""
        with error_context(f"the selection '{abridged(self.text)}' fails"):
            found = np.sort(np.asarray(system.ids)[self._mask(system, type_elements)])
        if not len(found):
            raise InputError(f"the selection '{abridged(self.text)}' matches no atom")
        return list(found.tolist())

    def _next(self) -> str:
        return self._words[-1].lower() if self._words else ""

    def _expression(self, depth: int) -> _Mask:
        masks, operators = [self._term(depth)], set()
        while self._next() in ("and", "or"):
            operators.add(self._words.pop().lower())
            masks.append(self._term(depth))
        if len(operators) > 1:  # MDAnalysis and LAMMPS would read it differently
            raise InputError("it mixes 'and' with 'or'; expected parentheses around one of them")
        return _joined(masks, min(operators, default="or"))

    def _term(self, depth: int) -> _Mask:
        if depth > _DEEPEST:
            raise InputError(f"it is nested more than {_DEEPEST} deep")
        if not self._words:
            raise InputError(f"it ends early; expected one of: {', '.join(KEYWORDS)}")
        keyword = self._words.pop().lower()
        if keyword == "not":
            negated = self._term(depth + 1)
            return lambda *atoms: ~negated(*atoms)
        if keyword == "(":
            inner = self._expression(depth + 1)
            if self._next() != ")":
                raise InputError("expected a closing parenthesis")
            self._words.pop()
            return inner
        if keyword not in KEYWORDS:
            raise InputError(
                f"found '{keyword}'; {suggest(keyword, KEYWORDS).rstrip('?')}"
                " (any other keyword needs the key 'topology' at the top of the config)"
            )
        self.keywords.add(keyword)
        if keyword == "all":
            return lambda system, _: np.ones(len(system.ids), dtype=bool)
        masks: list[_Mask] = []
        # A group may be named as a keyword is, as in "group all".
        while self._words and (
            self._next() not in (*_OPERATORS, *KEYWORDS)
            or (not masks and keyword == "group" and self._words[-1] not in _OPERATORS)
        ):
            masks.append(partial(_matching, keyword, _value(keyword, self._words.pop())))
        if not masks:
            raise InputError(f"expected a value after '{keyword}'")
        return _joined(masks, "or")
