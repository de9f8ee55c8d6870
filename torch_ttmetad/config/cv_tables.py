"""The [[cv]] tables of a config. Atoms are LAMMPS IDs there, and ID - 1 in a CV."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from ..cvs.base import CollectiveVariable
from ..cvs.collection import KINDS
from ..cvs.custom import TorchCV
from ..cvs.sites import Centre
from ..errors import InputError, error_context, suggest, whole_number
from ..io.files import file_digest
from ..io.topology import reference_positions, select_ids
from ..io.torchscript import load_script
from ..units import Units
from .tables import Table

Masses = Callable[[list[int]], list[float]]  # of atom IDs

COMMON_KEYS = ("name", "kind", "atoms", "bias", "sigma", "smoothing", "basis_size")
# For each kind: what it measures, and its own keys.
KIND_KEYS = {
    "dihedral": ("angle", ("weights",)),
    "angle": ("angle", ("weights", "bounds")),
    "distance": ("length", ("weights", "bounds")),
    "position": ("length", ("weights", "bounds", "periodic", "component")),
    "coordination": ("number", ("bounds", "neighbours", "r0", "power")),
    "gyration": ("length", ("weights", "bounds")),
    "rmsd": ("length", ("weights", "bounds", "reference")),
    "torchscript": ("number", ("bounds", "periodic", "file", "pass_box")),
}
_SITE_COUNTS = {"dihedral": 4, "angle": 3, "distance": 2}


class CVTable:
    """One [[cv]] table, with its keys checked and its atoms resolved."""

    def __init__(self, table: Table, universe: Callable[[], Any]) -> None:
        self.table, self._universe = table, universe
        every_key = [*COMMON_KEYS, *(key for _, keys in KIND_KEYS.values() for key in keys)]
        table.allow(list(dict.fromkeys(every_key)))
        name = table.get("name")
        self.names = name if isinstance(name, list) and name else [name]
        table.label = f"CV '{self.names[0]}'"
        self.kind = table.text("kind").lower()
        if self.kind not in KIND_KEYS:
            raise InputError(
                table.where(f"unknown kind '{self.kind}'; {suggest(self.kind, KIND_KEYS)}")
            )
        self.quantity, own_keys = KIND_KEYS[self.kind]
        table.allow(COMMON_KEYS + own_keys)
        self.is_biased = table.flag("bias", True)
        self.by_mass = "weights" in table
        if self.by_mass and table.text("weights").lower() != "mass":
            raise InputError(
                f'{table.where("weights")}: expected "mass", found {table.get("weights")!r}'
            )
        atoms = table.get("atoms")
        with error_context(table.where("atoms")):
            self.groups = self._sites(atoms) if self.kind in _SITE_COUNTS else [self._group(atoms)]
        if "neighbours" in table:
            with error_context(table.where("neighbours")):
                self.groups.append(self._group(table.get("neighbours")))

    def _group(self, given: Any) -> list[int]:
        ids = []
        for item in given if isinstance(given, list) else [given]:
            if isinstance(item, str):
                ids += select_ids(self._universe(), item)
            else:
                ids.append(whole_number(item, "an atom ID (they start at 1)"))
        for atom, count in Counter(ids).items():
            if count > 1:
                raise InputError(f"atom {atom} is repeated; expected distinct atoms")
        if not ids:
            raise InputError("expected one or more atoms, found none")
        return ids

    def _sites(self, given: Any) -> list[list[int]]:
        count = _SITE_COUNTS[self.kind]
        if not isinstance(given, list) or len(given) != count:
            raise InputError(f"expected a list of {count} atoms or groups, found {given!r:.60}")
        groups = [self._group(site) for site in given]
        for k, (site, group) in enumerate(zip(given, groups, strict=True)):
            if isinstance(site, str) and len(group) > 1 and self.quantity == "angle":
                raise InputError(
                    f"the selection '{site}' matches {len(group)} atoms, expected 1; "
                    "for their centre, put it in brackets of its own"
                )
            if sorted(group) in [sorted(earlier) for earlier in groups[:k]]:
                what = f"atom {group[0]}" if len(group) == 1 else "a group"
                raise InputError(f"{what} is repeated in {given!r:.60}; expected distinct atoms")
        return groups

    def build(self, units: Units, masses: Masses) -> CollectiveVariable:
        table = self.table
        indices = [[atom - 1 for atom in group] for group in self.groups]
        options = {key: table.get(key) for key in ("periodic", "power") if key in table}
        if "bounds" in table:
            options["bounds"] = table.amount("bounds", self.quantity, units)
        if self.kind == "torchscript":
            path = table.path("file")
            options |= {"atoms": indices[0], "pass_box": table.flag("pass_box", False)}
            cv = TorchCV(self.names, load_script(path).eval(), **options)
            cv.digest = file_digest(path)
            return cv
        if self.kind == "coordination":
            options["r0"] = table.amount("r0", "length", units)
            return KINDS[self.kind](table.get("name"), *indices, **options)
        if self.kind == "position":
            options["component"] = table.text("component")
        if self.kind == "rmsd":
            options["reference"] = self._reference(units)
        sites = [
            Centre(atoms, masses(group) if self.by_mass else None)
            for atoms, group in zip(indices, self.groups, strict=True)
        ]
        atoms = sites if self.kind in _SITE_COUNTS else sites[0]
        return KINDS[self.kind](table.get("name"), atoms, **options)

    def _reference(self, units: Units) -> Any:
        if not isinstance(self.table.get("reference"), str):
            return self.table.amount("reference", "length", units)
        with error_context(self.table.where("reference")):
            positions = reference_positions(self.table.path("reference"), self.groups[0])
        return positions * units.from_angstrom()

    def per_output(self, value: Any, key: str) -> list[Any]:
        values = value if isinstance(value, list) else [value] * len(self.names)
        if len(values) != len(self.names):
            raise InputError(
                f"{self.table.where(key)}: expected one value for each of {len(self.names)} "
                f"outputs, found {len(values)}"
            )
        return values


def unit_masses(ids: list[int]) -> list[float]:
    return [1.0] * len(ids)
