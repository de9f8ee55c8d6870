"""The atoms of the system that runs, as any engine can describe them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..chemistry.elements import element_of_label, element_of_mass
from ..errors import InputError, suggest

_LABEL_TYPES = (
    "select by type or id, or label each type with its element, as in 'labelmap atom 1 C'"
)
# Of the engines, only OpenMM may know neither types nor elements.
_GIVE_TOPOLOGY = (
    "with virtual sites, Drude particles or repartitioned hydrogens, give the topology, as in "
    "MetadynamicsForce(system, config, topology)"
)


@dataclass(frozen=True)
class SystemAtoms:
    """An engine's atoms. Each array has a value for each atom, in any order.

    ids: counted from 1: a CV's atom index plus 1.
    masses: in dalton, unless `is_reduced`.
    elements: their symbols, where the engine knows them; "" for a virtual site.
    types: LAMMPS's, counted from 1.
    group: the IDs in the group of a name, or None if there is no such group.
    type_labels: gives {label: type}. It is called only when that is needed.
    bonds: (bonds, 2) IDs, constraints included; empty if the engine has none.
    element_advice: what to do where masses do not tell elements, if not what engines offer.
    """

    ids: np.ndarray
    masses: np.ndarray
    elements: Sequence[str] | None = None
    types: np.ndarray | None = None
    group: Callable[[str], Sequence[int] | np.ndarray | None] | None = None
    type_labels: Callable[[], Mapping[str, int]] = dict
    is_reduced: bool = False
    bonds: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    element_advice: str = ""

    def masses_of(self, ids: list[int]) -> list[float]:
        by_id = dict(zip(np.asarray(self.ids).tolist(), map(float, self.masses), strict=True))
        for atom in ids:
            if not by_id.get(atom, 0) > 0:
                raise InputError(
                    f'atom {atom} is absent or has no mass, which weights = "mass" needs'
                )
        return [by_id[atom] for atom in ids]

    def in_group(self, name: str) -> np.ndarray:
        if self.group is None:
            raise InputError("this engine has no groups; select by element or id")
        members = self.group(name)
        if members is None:
            raise InputError(f"there is no group '{name}' where the bias is set up")
        return np.isin(self.ids, members)

    def type_of_label(self, label: str) -> int:
        labels = self.type_labels()
        if label not in labels:
            advice = suggest(label, labels) if labels else "expected a number, as no type has one"
            raise InputError(f"unknown type label '{label}'; {advice}")
        return labels[label]

    def atom_types(self, type_elements: Sequence[str] | None) -> np.ndarray:
        """`type_elements` are the elements of types 1, 2, ..., if the config gives them."""
        if self.types is not None:
            return np.asarray(self.types)
        if not type_elements or len(set(type_elements)) < len(type_elements):
            raise InputError(
                "this system has no atom types; select by element, or give each type an element "
                "of its own in [potential] elements"
            )
        numbers = {symbol: k + 1 for k, symbol in enumerate(type_elements)}
        return np.array([numbers.get(symbol, 0) for symbol in self.atom_elements(None)])

    def atom_elements(self, type_elements: Sequence[str] | None) -> np.ndarray:
        if self.elements is not None:
            return np.asarray(self.elements)
        if type_elements is None or self.types is None:
            return self._inferred_elements()
        if np.max(self.types) > len(type_elements):
            raise InputError(
                f"[potential] elements names {len(type_elements)} types, but there are atoms of "
                f"type {np.max(self.types)}"
            )
        return np.asarray(type_elements)[np.asarray(self.types) - 1]

    def _inferred_elements(self) -> np.ndarray:
        types = np.zeros(len(self.ids)) if self.types is None else self.types
        species, places = np.unique(
            np.column_stack([types, self.masses]), axis=0, return_inverse=True
        )
        # `mass * 1.0` is a common stand-in, and says nothing.
        is_one_mass = len(set(species[:, 1])) == 1 and (len(species) > 1 or species[0, 1] == 1)
        says_nothing = self.is_reduced or (is_one_mass and species[0, 1] % 1 == 0)
        symbols, advice = [], _GIVE_TOPOLOGY if self.types is None else _LABEL_TYPES
        for kind, mass in species.tolist():
            symbol = None if says_nothing else element_of_mass(mass)
            if symbol is None or mass % 1 == 0:  # 14 may be CH2
                label = {k: text for text, k in self.type_labels().items()}.get(int(kind), "")
                symbol = element_of_label(label, None if says_nothing else mass) or symbol
            if symbol is None:
                whose = f"type {kind:.0f}" if kind else "an atom"
                unit = " in reduced units" if self.is_reduced else ""
                raise InputError(
                    f"the mass of {whose}, {mass:g}{unit}, does "
                    f"not tell its element for certain; {self.element_advice or advice}"
                )
            symbols.append(symbol)
        return np.array(symbols)[places.ravel()]
