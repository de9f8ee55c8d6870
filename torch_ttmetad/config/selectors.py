"""Who answers a config's selections: its topology, the system that runs, or stand-ins."""

from collections.abc import Sequence

from ..errors import InputError, error_context
from ..io.topology import atom_ids, open_universe, select_ids
from .cv_tables import CVTable, config_kinds
from .selections import Selection
from .system import SystemAtoms
from .tables import Table

_FIRST_STAND_IN = 2**30  # no ID that a config names
_STAND_INS = 4  # enough for any built-in kind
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
        cv = CVTable(table, self._answer_now)
        self.known_ids = [atom for group in cv.groups for atom in group if not is_stand_in(atom)]
        if not self.pending:
            return cv
        for key, key_type in config_kinds()[cv.kind].config_keys.items():
            if key_type == "positions" and key in table:
                with error_context(table.where(key)):
                    fitting = self._stand_ins_for(key)
                if fitting and any(map(is_stand_in, cv.groups[0])) and len(cv.groups) == 1:
                    cv.groups[0] = fitting
        return cv

    def resolve(self, system: SystemAtoms, type_elements: Sequence[str] | None) -> CVTable:
        def select(text: str) -> list[int]:
            return self.from_topology.get(text) or self.pending[text].ids(system, type_elements)

        cv = CVTable(self._table, select)
        self.known_ids = [atom for group in cv.groups for atom in group]
        return cv

    def _answer_now(self, text: str) -> list[int]:
        if "topology" not in self._top:
            self.pending[text] = Selection(text)
        else:
            universe = self._top.read("topology", open_universe)
            try:
                self.from_topology[text] = select_ids(universe, text)
                return self.from_topology[text]
            except InputError as error:
                self.pending[text] = _beyond_the_topology(text, error)
        first = _FIRST_STAND_IN + _STAND_INS * list(self.pending).index(text)
        has_sites = config_kinds()[self._table.text("kind").lower()].site_count
        return list(range(first, first + (1 if has_sites else _STAND_INS)))

    def _stand_ins_for(self, key: str) -> list[int]:
        """IDs that fit reference positions."""
        reference = self._table.get(key)
        if isinstance(reference, str):
            self._table.keep(key)
            ids = atom_ids(self._table.read(key, open_universe).atoms)
            return list(ids[:_REFERENCE_STAND_INS].tolist())
        return list(range(1, len(reference) + 1)) if isinstance(reference, list) else []


def is_stand_in(atom: int) -> bool:
    return atom >= _FIRST_STAND_IN


def _beyond_the_topology(text: str, error: InputError) -> Selection:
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
