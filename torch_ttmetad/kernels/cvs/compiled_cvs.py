"""CV modules, laid out for the compiled kernel.

A family's `lay_out(cv, record, entries)` may return an object that owns further memory, which is
kept alive. A CV of other CVs gets the columns of the values in place of entries.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...cvs.base import CollectiveVariable
from ...cvs.collection import has_own_methods
from ...cvs.neighbours import NeighbourCV
from . import cell, formula, groups, layout, position, sites
from .team import Ranks

_FEWEST_TO_SHARE = 64  # centres; with fewer, the sum over the ranks costs more than it saves
_FAMILIES: dict[int, Any] = {
    layout.SITES: sites,
    layout.POSITION: position,
    layout.GROUPS: groups,
    layout.CELL: cell,
    layout.FORMULA: formula,
}
# By exact type: a user's subclass may measure something else.
_PLACES = {
    cls: (family, kind)
    for family, module in _FAMILIES.items()
    for kind, cls in enumerate(module.KINDS)
}


def can_compile(cvs: Iterable[CollectiveVariable]) -> bool:
    return all(type(cv) in _PLACES and not has_own_methods(cv) for cv in cvs)


class CompiledCVs:
    """The tables of `cvs`, for positions of the sorted indices `atoms`.

    Each CV must follow its inputs. `names` are those of the plan's values, if not just the CVs'.
    """

    def __init__(
        self, cvs: Sequence[CollectiveVariable], atoms: np.ndarray, names: Sequence[str] = ()
    ) -> None:
        for cv in cvs:
            if not can_compile([cv]):
                raise TypeError(f"CV '{cv.name}': the kernel has no form of {type(cv).__name__}")
        self._cvs, self._atoms = cvs, atoms
        self._ranks: Ranks | None = None
        self._table = np.zeros(len(cvs), layout.CV)
        self._entries = np.zeros(sum(len(cv.atom_indices) for cv in cvs), layout.ENTRY)
        strains = np.zeros((len(cvs), layout.STRAIN_SIZE))
        self._columns = {name: k for k, name in enumerate(names or [cv.name for cv in cvs])}
        self.plan_fields: dict[str, Any] = {
            "cvs": self._table,
            "entries": self._entries,
            "strains": strains,
            "last_cv": len(cvs),
            "jobs": layout.MEASURE | layout.EVALUATE_BIAS | layout.APPLY_CHAIN_RULE,
        }
        self._lay_out()

    def refresh(self) -> None:
        """Catch up with the CVs' anchors."""
        if self._anchors != [cv.image_anchor for cv in self._cvs]:
            self._lay_out()

    def share_pair_sums(self, ranks: Ranks) -> None:
        """From now on, all these MPI ranks must evaluate together."""
        self._ranks = ranks
        self._lay_out()

    def drop_skins(self) -> None:
        """Build pair lists at each call, so that not even rounding depends on the calls before."""
        for owner in self._owners:
            if pairs := getattr(owner, "pairs", None):
                pairs.record["reach"] = pairs.record["cutoff"]

    def _lay_out(self) -> None:
        self._owners: list[Any] = []
        self._anchors = [cv.image_anchor for cv in self._cvs]
        self._entries.fill(0)
        first = 0
        for record, cv in zip(self._table, self._cvs, strict=True):
            last = first + len(cv.atom_indices)
            entries, (family, kind) = self._entries[first:last], _PLACES[type(cv)]
            record["family"], record["kind"] = family, kind
            record["column"], record["first"], record["last"] = self._columns[cv.name], first, last
            entries["slot"] = np.searchsorted(self._atoms, cv.atom_indices.tolist())
            entries["parent"] = -1
            reads = self._columns if cv.input_names else entries
            self._owners.append(_FAMILIES[family].lay_out(cv, record, reads))
            if self._ranks and isinstance(cv, NeighbourCV) and cv.split >= _FEWEST_TO_SHARE:
                self._owners[-1].team.join(self._ranks, self._owners[-1].n_summed)
            if cv.has_link_tree:
                _put_parents_first(cv, entries, first)
            first = last


def _put_parents_first(cv: CollectiveVariable, entries: np.ndarray, first: int) -> None:
    ancestors = cv.link_ancestors.cpu().numpy()
    depths = (np.arange(len(entries)) > 0).astype(int)
    for level in ancestors:
        depths = depths + depths[level]
    order = np.argsort(depths, kind="stable")
    entries["lx"], entries["ly"], entries["lz"] = cv.anchor_links.T.tolist()
    entries["parent"][1:] = first + np.argsort(order)[ancestors[0, 1:]]
    entries[:] = entries[order]
