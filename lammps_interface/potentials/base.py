"""What `fix potential` asks of a potential, be it written in torch or an ASE calculator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_ttmetad.errors import InputError
from torch_ttmetad.units import Units

CHARGE_ROUNDING = 0.01  # e; what the digits of a data file may add up to


@dataclass(frozen=True)
class Snapshot:
    """The whole system, with the atoms in the order of their IDs.

    positions: (atoms, 3), as LAMMPS has them. types: (atoms,), counted from 1.
    cell: a vector of LAMMPS's box in each row, periodic or not. origin: its lower corner.
    charges: (atoms,) in e; None if LAMMPS has none, or only zeros.
    """

    positions: np.ndarray
    types: np.ndarray
    cell: np.ndarray
    origin: np.ndarray
    periodic: np.ndarray
    charges: np.ndarray | None = None

    @property
    def box(self) -> np.ndarray:
        """The cell, with zeros where it is not periodic."""
        return np.asarray(self.cell * self.periodic[:, None])


@dataclass(frozen=True)
class PotentialResult:
    """precision: the relative rounding error of the energy, as far as its type tells.

    forces: (atoms, 3), or None if the potential gave none.
    box_virial: (3, 3), what the box adds to the sum of position times force; None if unknown.
    """

    energy: float
    precision: float
    forces: np.ndarray | None = None
    box_virial: np.ndarray | None = None

    def virial(self, positions: np.ndarray) -> np.ndarray:
        """-dE/d(strain), (3, 3)."""
        virial = np.zeros((3, 3)) if self.forces is None else positions.T @ self.forces
        return virial if self.box_virial is None else virial + self.box_virial


class Potential(ABC):
    """Takes and gives everything in `units`, of which the unnamed are LAMMPS's own.

    elements: the symbols of LAMMPS's types, for a potential that goes by them.
    element_masses: the mass that such a potential knows each element by.
    sees_open_edges: whether it is also given the cell's vectors that are not periodic.
    """

    units: Units
    elements: tuple[str, ...] | None = None
    element_masses: dict[str, float]
    sees_open_edges = False
    # Each kind's own words for what its check may find.
    no_forces: str
    no_stress: str
    wrong_stress: str
    force_advice: str
    stress_advice: str

    @abstractmethod
    def evaluate(self, snapshot: Snapshot, energy_only: bool = False) -> PotentialResult: ...

    @abstractmethod
    def charge_doubts(self, snapshot: Snapshot) -> Iterator[str]:
        """Refuse a charge or a spin that cannot be, and yield what may be lost on the potential."""

    def lacks_forces(self) -> InputError:
        return InputError(f"potential: {self.no_forces}; {self.force_advice}")
