"""Who answers a config's selections: its topology, the system that runs, or stand-ins."""

import contextlib
import re
from collections.abc import Sequence

from ..cvs.registry import is_built_in
from ..errors import InputError, error_context, warn
from ..io.topology import atom_ids, open_universe, select_ids
from ..units import Units
from .cv_tables import CVTable, config_kinds, unit_masses
from .selections import Selection
from .system import SystemAtoms
from .tables import Table

_FIRST_STAND_IN = 2**30  # no ID that a config names
_STAND_INS = 4  # enough for any built-in kind
_MOST_TRIED = 32
_REFERENCE_STAND_INS = 500  # too many to lie on one line


class Selector:
    """The selections of one [[cv]] table.

    The topology answers those that it can. The others are `pending` until there is a system;
    stand-ins take their place, so that the config's other mistakes are found at once.
    """

    def __init__(self, top: Table, table: Table) -> None:
        self._top, self._table = top, table
        self.from_topology: dict[str, list[int]] = {}
        self.pending: dict[str, Selection] = {}
        self.known_ids: list[int] = []  # all but those of pending selections

    def draft(self) -> CVTable:
        table = self._table
        try:
            cv = CVTable(table, self._answer_now)
        except InputError as error:
            raise InputError(re.sub(r"atom (\d+)", self._named, str(error))) from None
        self.known_ids = [atom for group in cv.groups for atom in group if not is_stand_in(atom)]
        if not self.pending:
            return cv
        for key, key_type in config_kinds()[cv.kind].config_keys.items():
            if key_type == "positions" and key in table:
                # The stand-ins must fit these reference positions.
                given = table.get(key)
                fitting = list(range(1, len(given) + 1)) if isinstance(given, list) else []
                if isinstance(given, str):
                    with error_context(table.where(key)):
                        table.keep(key)
                        ids = atom_ids(table.read(key, open_universe).atoms)
                    fitting = ids[:_REFERENCE_STAND_INS].tolist()
                if fitting and any(map(is_stand_in, cv.groups[0])) and len(cv.groups) == 1:
                    cv.groups[0] = fitting
        return cv

    def resolve(self, system: SystemAtoms, type_elements: Sequence[str] | None) -> CVTable:
        def select(text: str) -> list[int]:
            return self.from_topology.get(text) or self.pending[text].ids(system, type_elements)

        cv = CVTable(self._table, select)
        self.known_ids = [atom for group in cv.groups for atom in group]
        return cv

    def _named(self, atom: re.Match[str]) -> str:
        """For a message: a stand-in goes by its selection."""
        texts = dict(enumerate(self.pending))
        text = texts.get((int(atom[1]) - _FIRST_STAND_IN) // _STAND_INS)
        return atom[0] if text is None else f"the selection '{text}'"

    def _answer_now(self, text: str) -> list[int]:
        if "topology" not in self._top:
            self.pending[text] = Selection(text)
        else:
            universe = self._top.read("topology", open_universe)
            try:
                self.from_topology[text] = select_ids(universe, text)
            except InputError as error:
                self.pending[text] = beyond_the_topology(text, error)
            else:
                doubt = f"the selection '{text}' is read against the topology"
                types = getattr(universe.atoms, "types", ())
                if re.search(r"\btype\s+\d+\b", text) and not any(str(t).isdigit() for t in types):
                    warn(f"{doubt}, whose types are not numbers")
                if re.search(r"\d:\d+:\d", text):
                    warn(f"{doubt}, where a range has no step")
                return self.from_topology[text]
        first = _FIRST_STAND_IN + _STAND_INS * list(self.pending).index(text)
        has_sites = config_kinds()[self._table.text("kind").lower()].site_count
        return list(range(first, first + (1 if has_sites else _STAND_INS)))


def is_stand_in(atom: int) -> bool:
    return atom >= _FIRST_STAND_IN


def fit_stand_ins(cv: CVTable, units: Units) -> bool:
    """Whether a CV can be built yet. A user's own kind may insist on a number of atoms."""
    if is_built_in(config_kinds()[cv.kind]) or not any(is_stand_in(max(g)) for g in cv.groups):
        return True
    trials = [cv.groups[0]]
    if not config_kinds()[cv.kind].site_count:
        trials += [list(range(1, count + 1)) for count in range(1, _MOST_TRIED + 1)]
    for ids in trials:
        cv.groups[0] = ids
        with contextlib.suppress(Exception):  # the real atoms will bring it up again
            cv.build(units, unit_masses)
            return True
    return False


def beyond_the_topology(text: str, error: InputError) -> Selection:
    """The selection, if it asks what a topology may not know; otherwise the topology's error."""
    try:
        selection = Selection(text)
    except InputError:
        if "group" in text.split():
            raise InputError(
                f"{error}; a group combines only with all, type, element and id"
            ) from None
        raise error from None
    if not selection.keywords & {"type", "element", "group"} and "matches no atom" in str(error):
        raise error
    return selection
