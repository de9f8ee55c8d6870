"""The [[cv]] tables of a config. Atoms are LAMMPS IDs there, and ID - 1 in a CV."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from ..cvs.axes import QUANTITIES
from ..cvs.base import CollectiveVariable, Variable
from ..cvs.custom import TorchCV
from ..cvs.registry import COMMON_KEYS, KINDS, is_built_in, own_keys, parameters
from ..cvs.sites import Centre
from ..errors import InputError, abridged, error_context, suggest, whole_number
from ..io.files import file_digest
from ..io.torchscript import load_script
from ..units import Units
from .cv_files import import_code, whole_reference
from .tables import Table

Masses = Callable[[list[int]], list[float]]  # of atom IDs
# What PLUMED and Colvars call our kinds, without underscores.
_OTHER_NAMES = {
    "torsions?|(torsion|dihedral)angle|phi|psi": ("dihedral", ""),
    "coordinationnumber|cn": ("coordination", ", with mean = true"),
    "(self)?coordnum|contacts?|contactmap": ("coordination", ""),
    r"q\d+": ("steinhardt", ", with that degree"),
    "rg|rgyr|radiusofgyration": ("gyration", ""),
    "custom|matheval|combine": ("formula", ""),
    "cell": ("cell_edge", ""),
    "distance[xyz]|[xyz]distances": ("distance_component", ""),
    "com|cent(er|re)": ("position", ", with the group's atoms in brackets of their own"),
    "pytorch(model)?": ("torchscript", ""),
}


def config_kinds() -> dict[str, Any]:
    """The classes that a table can name now. Positions do not determine a Variable."""
    named = {kind: cls for kind, cls in KINDS.items() if cls not in (Variable, TorchCV)}
    return named | {"torchscript": TorchCV}


# What the config reference lists: each built-in kind's quantity and own keys.
KIND_KEYS = {k: (c.quantity, own_keys(c)) for k, c in config_kinds().items() if is_built_in(c)}


class CVTable:
    """One [[cv]] table, with its keys checked and its atoms resolved."""

    def __init__(self, table: Table, select: Callable[[str], list[int]]) -> None:
        self.table, self._select = table, select
        if "code" in table:
            with error_context(table.where("code")):
                table.read("code", import_code)
        kinds = config_kinds()
        every_key = [*COMMON_KEYS, *(key for cls in kinds.values() for key in own_keys(cls))]
        # The keys of an unknown kind are unknown too; the kind is the mistake to name.
        if str(table.get("kind", "distance")).strip().lower() in kinds:
            table.allow(list(dict.fromkeys(every_key)))
        name = table.get("name")
        self.names = name if isinstance(name, list) and name else [name]
        table.label = f"CV '{self.names[0]}'"
        self.kind = table.text("kind").lower()
        if self.kind not in kinds:
            advice = suggest(self.kind, kinds)
            for words, (kind, how) in _OTHER_NAMES.items():
                if re.fullmatch(words, re.sub(r"[\s_-]", "", self.kind)):
                    advice = f"did you mean '{kind}'{how}?"
            raise InputError(table.where(f"unknown kind '{self.kind}'; {advice}"))
        self._class = cls = kinds[self.kind]
        table.allow(COMMON_KEYS + own_keys(cls))
        self.quantity = str(cls.quantity)
        if "quantity" in table and is_built_in(cls):
            found = self.quantity = table.text("quantity").lower()
            if found not in QUANTITIES:
                where = table.where("quantity")
                raise InputError(f"{where}: found '{found}'; {suggest(found, QUANTITIES)}")
        self.is_biased = table.flag("bias", True)
        self.by_mass = "weights" in table
        if self.by_mass and table.text("weights").lower() != "mass":
            raise InputError(
                f'{table.where("weights")}: expected "mass", found {table.get("weights")!r}'
            )
        self.groups = self._own_groups()
        self._further_groups: dict[str, list[int]] = {}
        for key, key_type in cls.config_keys.items():
            if key_type == "atoms" and key in table:
                with error_context(table.where(key)):
                    self._further_groups[key] = self._group(table.get(key))
        self.groups += self._further_groups.values()

    def _own_groups(self) -> list[list[int]]:
        table, cls = self.table, self._class
        takes_inputs = cls is TorchCV and "inputs" in table
        if takes_inputs or not cls.takes_atoms:
            if "atoms" in table:
                what = "with `inputs`" if takes_inputs else f"for the kind '{self.kind}'"
                raise InputError(f"{table.where('atoms')}: expected none {what}; leave the key out")
            return []
        if cls is TorchCV and "atoms" not in table:
            raise InputError(table.where("the key 'atoms' is missing, or else 'inputs'"))
        atoms = table.get("atoms")
        with error_context(table.where("atoms")):
            return self._sites(atoms) if cls.site_count else [self._group(atoms)]

    def _group(self, given: Any) -> list[int]:
        ids = []
        for item in given if isinstance(given, list) else [given]:
            if isinstance(item, str):
                ids += self._select(item)
            else:
                ids.append(whole_number(item, "an atom ID (they start at 1)"))
        for atom, count in Counter(ids).items():
            if count > 1:
                raise InputError(f"atom {atom} is repeated; expected distinct atoms")
        if not ids:
            raise InputError("expected one or more atoms, found none")
        return ids

    def _sites(self, given: Any) -> list[list[int]]:
        count = self._class.site_count
        if not isinstance(given, list) or len(given) != count:
            raise InputError(
                f"expected a list of {count} atoms or groups, found {abridged(repr(given))}"
            )
        groups = [self._group(site) for site in given]
        for k, (site, group) in enumerate(zip(given, groups, strict=True)):
            if isinstance(site, str) and len(group) > 1 and self.quantity == "angle":
                raise InputError(
                    f"the selection '{site}' matches {len(group)} atoms, expected 1; "
                    "for their centre, put it in brackets of its own"
                )
            if len(group) > 1 and not self._class.takes_centres:
                raise InputError(f"expected one atom for each site, found {abridged(repr(site))}")
            if sorted(group) in [sorted(earlier) for earlier in groups[:k]]:
                what = f"atom {group[0]}" if len(group) == 1 else "a group"
                raise InputError(
                    f"{what} is repeated in {abridged(repr(given))}; expected distinct atoms"
                )
        return groups

    def build(self, units: Units, masses: Masses) -> CollectiveVariable:
        table, cls = self.table, self._class
        options = {"periodic": table.get("periodic")} if "periodic" in table else {}
        if "bounds" in table:
            options["bounds"] = table.amount("bounds", self.quantity, units)
        if cls is TorchCV:
            return self._scripted(units, masses, options)
        required = [name for name, p in parameters(cls).items() if p.default is p.empty]
        for key in own_keys(cls):
            if key in required:
                table.get(key)
            if key in table and key in cls.config_keys:
                options[key] = self._value(key, cls.config_keys[key], units)
        if "quantity" in options and is_built_in(cls):
            options["quantity"] = self.quantity
        atoms = [self._atoms(masses)] if cls.takes_atoms else []
        try:
            built: CollectiveVariable = cls(table.get("name"), *atoms, **options)
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError) or is_built_in(cls):
                raise
            raise InputError(table.where(f"class {cls.__name__} refused it: {error}")) from None
        return built

    def _scripted(self, units: Units, masses: Masses, options: dict[str, Any]) -> TorchCV:
        table = self.table
        if "length_unit" in table:
            word = table.text("length_unit")
            with error_context(table.where("length_unit")):
                options["length_scale"] = units.factor("length", Units(length=word))
        module = table.read("file", load_script).eval()
        for parameter in module.parameters():
            parameter.requires_grad_(False)
        cv = TorchCV(
            self.names,
            module,
            atoms=self._atoms(masses) if self.groups else None,
            pass_box=table.flag("pass_box", False),
            inputs=table.get("inputs", None),
            quantity=self.quantity,
            **options,
        )
        cv.digest = table.read("file", file_digest)
        return cv

    def _atoms(self, masses: Masses) -> Any:
        cls, sites = self._class, list[Any]()
        for group in self.groups[: cls.site_count or 1]:
            indices = [atom - 1 for atom in group]
            if cls.takes_centres:
                sites.append(Centre(indices, masses(group) if self.by_mass else None))
            else:
                sites.append(indices[0] if cls.site_count else indices)
        return sites if cls.site_count else sites[0]

    def _value(self, key: str, key_type: str, units: Units) -> Any:
        table = self.table
        match key_type:
            case "plain":
                return table.get(key)
            case "text":
                return table.text(key)
            case "flag":
                return table.flag(key, False)
            case "atoms":
                return [atom - 1 for atom in self._further_groups[key]]
            case "positions" if isinstance(table.get(key), str):
                ids = [
                    atom for group in self.groups[: self._class.site_count or 1] for atom in group
                ]
                with error_context(table.where(key)):
                    return table.read(key, whole_reference, ids) * units.from_angstrom()
        return table.amount(key, "length" if key_type == "positions" else key_type, units)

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
