"""Whether the CVs' atom IDs still belong to the atoms that they belonged to."""

from collections.abc import Callable, Iterator

import numpy as np

from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.run.processes import Processes

_TRACED = 8  # atoms
_SAME_PLACE = 0.01  # of the distance to the next atom; a barostat acts after our last call
_UNMOVED = 1e-6


class AtomIdentity:
    """LAMMPS renumbers atoms without a trace, but leaves them where they are.

    `describe` names an ID and its CV, for the start of a message.
    """

    def __init__(
        self, api: LammpsApi, processes: Processes, ids: np.ndarray, describe: Callable[[int], str]
    ) -> None:
        self._api, self._processes, self._ids, self._describe = api, processes, ids, describe
        self._count = api.atom_count()
        self._types: np.ndarray | None = None

    def check_places(self, before: np.ndarray, now: np.ndarray, has_run: bool) -> Iterator[str]:
        """At a set-up. `before` is where our atoms were last seen; NaN if they did not exist."""
        count, self._count = self._count, self._api.atom_count()
        shifts = self._shortest(np.where(np.isnan(before), 0, now - before))
        distances = np.linalg.norm(shifts, axis=1)
        moved = [k for k in np.argsort(-distances)[:_TRACED] if distances[k] > _UNMOVED]
        if not moved:
            return
        # Shifting a perfect lattice, too, puts atoms in each other's places.
        is_shift = not has_run and count == self._count and np.ptp(shifts, axis=0).max() < _UNMOVED
        if is_shift:
            return
        heirs = {int(self._ids[k]): self._atom_at(before[k]) for k in moved}
        renumbered = {old: new for old, new in heirs.items() if new not in (0, old)}
        if 2 * len(renumbered) >= len(heirs):
            old, new = min(renumbered.items())
            problem = (
                f"{self._describe(old)} has become atom {new}, so the CV is now of other atoms; "
                f"keep the IDs (delete_atoms ... compress no), or renumber before fix ttmetad"
            )
            if has_run:
                raise InputError(problem)
            yield problem
        elif has_run and count != self._count and 0 in heirs.values():
            old = min(old for old, new in heirs.items() if not new)
            yield (
                f"{self._describe(old)} is not where it was, and the system has gone from {count} "
                f"to {self._count} atoms; the bias holds only if the IDs mean the same atoms"
            )

    def check_types(self) -> Iterator[str]:
        """In dynamics, where swaps of types put another element in an atom's place."""
        types = self._api.by_id(self._ids, self._api.local_types(), self._processes)
        if self._types is None:
            self._types = types
        for k in np.flatnonzero(types != self._types)[:1]:
            yield (
                f"{self._describe(self._ids[k])} has changed from type {self._types[k]:.0f} to "
                f"{types[k]:.0f}; a CV follows atom IDs, whatever element they come to be"
            )

    def _shortest(self, vectors: np.ndarray) -> np.ndarray:
        box = self._api.box()
        return np.asarray(vectors - np.round(vectors @ np.linalg.pinv(box)) @ box)

    def _atom_at(self, place: np.ndarray) -> int:
        """The ID of the atom at this place, or 0."""
        distances = np.linalg.norm(self._shortest(self._api.vectors("x") - place), axis=1)
        nearest = np.argsort(distances)[:2]
        local = np.column_stack([distances[nearest], self._api.local_ids()[nearest]])
        found = sorted(self._api.from_all_ranks(local, self._processes).tolist())
        is_there = len(found) > 1 and found[0][0] < _SAME_PLACE * found[1][0]
        return round(found[0][1]) if is_there else 0
