"""Selections that need no topology file: "type 1 2", "element Cl and not id 1:100"."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from ..chemistry.elements import element_symbol
from ..errors import InputError, abridged, suggest
from .system import SystemAtoms

KEYWORDS = ("all", "type", "element", "id", "group")
_OPERATORS = ("and", "or", "not", "(", ")")
_RANGE = re.compile(r"([0-9]{1,18})(?:[:-]([0-9]{1,18})(?::([0-9]{1,18}))?)?")
_DEEPEST = 50


class _Atoms:
    """A system, with the config's word on the elements of its types. Methods give masks."""

    def __init__(self, system: SystemAtoms, type_elements: Sequence[str] | None) -> None:
        self.system, self._type_elements = system, type_elements
        self.ids = np.asarray(system.ids)

    @cached_property
    def _types(self) -> np.ndarray:
        return self.system.atom_types(self._type_elements)

    @cached_property
    def _elements(self) -> np.ndarray:
        return self.system.atom_elements(self._type_elements)

    def with_ids(self, wanted: range) -> np.ndarray:
        found = _within(self.ids, wanted)
        # A range may have gaps, such as a vacancy, but one past the end is another system's.
        if wanted[-1] > self.ids.max() or not found.any():
            raise InputError(
                f"there is no atom {wanted[-1]}; IDs go from {self.ids.min()} to {self.ids.max()}"
            )
        return found

    def of_type(self, wanted: range | str) -> np.ndarray:
        types = self._types
        if isinstance(wanted, str):
            number = self.system.type_of_label(wanted)
            wanted = range(number, number + 1)
        return _some(_within(types, wanted), f"type {wanted[0]}", types)

    def of_element(self, symbol: str) -> np.ndarray:
        return _some(self._elements == symbol, f"element {symbol}", self._elements)


_Mask = Callable[[_Atoms], np.ndarray]


def _within(numbers: np.ndarray, wanted: range) -> np.ndarray:
    is_on_step = (numbers - wanted.start) % wanted.step == 0
    return np.asarray((numbers >= wanted.start) & (numbers < wanted.stop) & is_on_step)


def _some(mask: np.ndarray, what: str, present: np.ndarray) -> np.ndarray:
    if not mask.any():
        found = abridged(", ".join(str(value) for value in np.unique(present) if value))
        raise InputError(f"no atom is of {what}; the system has {found}")
    return mask


def _range(word: str) -> range:
    parts = _RANGE.fullmatch(word)
    if parts is not None:
        first, last, step = int(parts[1]), int(parts[2] or parts[1]), int(parts[3] or 1)
        if 1 <= first <= last and step:
            return range(first, last + 1, step)
    raise InputError(f"expected a number from 1 or a rising range such as 1:100, found '{word}'")


def _value(keyword: str, word: str) -> _Mask:
    if keyword == "group":
        return lambda atoms: atoms.system.in_group(word)
    if keyword == "element":
        symbol = element_symbol(word)
        return lambda atoms: atoms.of_element(symbol)
    if keyword == "id":
        ids = _range(word)
        return lambda atoms: atoms.with_ids(ids)
    types = _range(word) if word[0] in "0123456789-:" else word
    return lambda atoms: atoms.of_type(types)


def _joined(masks: list[_Mask], operator: str) -> _Mask:
    combine = np.logical_and if operator == "and" else np.logical_or
    return lambda atoms: np.asarray(combine.reduce([mask(atoms) for mask in masks]))


class Selection:
    """Parsed at once, and resolved when there is a system. `keywords` are those that it uses."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.keywords: set[str] = set()
        joined = re.sub(r"(?<=\d)(?:\s*[:\u2013-]\s*|\s+to\s+)(?=\d)", _tight, text)
        self._words = re.findall(r"[()]|[^\s(),]+", joined)[::-1]
        with self._context("is not valid"):
            self._mask = self._expression(0)
            if self._words:
                raise InputError(f"expected 'and' or 'or', found '{self._words[-1]}'")

    def ids(self, system: SystemAtoms, type_elements: Sequence[str] | None = None) -> list[int]:
        """In rising order. `type_elements` are the elements of types 1, 2, ..."""
        atoms = _Atoms(system, type_elements)
        with self._context("fails"):
            found = np.sort(atoms.ids[self._mask(atoms)])
        if not len(found):
            raise InputError(f"the selection '{abridged(self.text)}' matches no atom")
        return list(found.tolist())

    @contextmanager
    def _context(self, verdict: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"the selection '{abridged(self.text)}' {verdict}: {error}") from None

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
            return lambda atoms: ~negated(atoms)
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
            return lambda atoms: np.ones(len(atoms.ids), dtype=bool)
        masks: list[_Mask] = []
        while self._words and (
            self._next() not in (*_OPERATORS, *KEYWORDS)
            or (not masks and self._is_name(keyword, self._words[-1]))
        ):
            masks.append(_value(keyword, self._words.pop()))
        if not masks:
            raise InputError(f"expected a value after '{keyword}'")
        return _joined(masks, "or")

    @staticmethod
    def _is_name(keyword: str, word: str) -> bool:
        return keyword == "group" and word not in _OPERATORS  # as in "group all"


def _tight(separator: re.Match[str]) -> str:
    """Of a range. A bare hyphen stays, since a type label may hold one."""
    return "-" if separator[0] == "-" else ":"
