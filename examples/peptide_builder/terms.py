"""Reads an OpenMM system (kJ/mol, nm, radians) as the terms of LAMMPS styles in `units real`."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

KCAL = 4.184  # in kJ
ANGSTROM = 0.1  # in nm

Atoms = tuple[int, ...]
Coefficients = tuple[float, ...]
Term = tuple[Atoms, Coefficients]


def _undirected(*atoms: int) -> Atoms:
    return min(atoms, atoms[::-1])


class Terms:
    """The force field of one molecule. Atoms count from 0.

    AMBER maps onto `angle_style harmonic`, `dihedral_style fourier` and `special_bonds amber`;
    CHARMM onto the `charmm` styles, `improper_style harmonic` and `fix cmap`.
    """

    def __init__(self, system: openmm.System, topology: app.Topology) -> None:
        self._forces = {force.getName(): force for force in system.getForces()}
        self._charmm = "LennardJones14" in self._forces
        self._bonded = {_undirected(a.index, b.index) for a, b in topology.bonds()}
        self.masses = [
            system.getParticleMass(atom).value_in_unit(unit.dalton)
            for atom in range(system.getNumParticles())
        ]
        self.charges = [charge for charge, _, _ in self._entries("NonbondedForce", "Particle")]

    def lennard_jones(self) -> list[Coefficients]:
        """Per atom: epsilon and sigma, and under CHARMM also their values for 1-4 pairs."""
        if self._charmm:
            return self._charmm_lennard_jones()
        particles = self._entries("NonbondedForce", "Particle")
        return [(epsilon / KCAL, sigma / ANGSTROM) for _, sigma, epsilon in particles]

    def bonds(self) -> list[Term]:
        return [term for term in self._springs() if term[0] in self._bonded]

    def angles(self) -> list[Term]:
        # OpenMM lists a Urey-Bradley term as a spring between the two ends of the angle.
        springs = dict(self._springs())
        terms = []
        for *atoms, angle, k in self._entries("HarmonicAngleForce", "Angle"):
            urey_bradley = springs.get(_undirected(*atoms[::2]), (0, 0)) if self._charmm else ()
            terms.append((tuple(atoms), (k / 2 / KCAL, math.degrees(angle), *urey_bradley)))
        return terms

    def dihedrals(self) -> list[Term]:
        """Proper torsions, and AMBER's impropers, which have the same form."""
        series = defaultdict(list)
        for *atoms, multiplicity, phase, k in self._entries("PeriodicTorsionForce", "Torsion"):
            if k:
                series[tuple(atoms)].append((k / KCAL, multiplicity, round(math.degrees(phase), 4)))
        if self._charmm:
            return self._with_one_four_weights(series)
        return [(atoms, (len(waves), *sum(waves, ()))) for atoms, waves in series.items()]

    def impropers(self) -> list[Term]:
        return [
            (tuple(atoms), (k / KCAL, math.degrees(angle)))
            for *atoms, (k, angle) in self._entries("CustomTorsionForce", "Torsion")
        ]

    def crossterms(self) -> list[Atoms]:
        """The five atoms of each CMAP term."""
        return [(*row[1:5], row[8]) for row in self._entries("CMAPTorsionForce", "Torsion")]

    def cmap(self) -> np.ndarray:
        """The one correction map in use, indexed [phi, psi] from -180 degrees."""
        (used,) = {row[0] for row in self._entries("CMAPTorsionForce", "Torsion")}
        size, energies = self._entries("CMAPTorsionForce", "Map")[used]
        from_zero = np.reshape(energies, (size, size)).T / KCAL
        return np.roll(from_zero, size // 2, axis=(0, 1))

    def _entries(self, name: str, kind: str) -> list[list[Any]]:
        if name not in self._forces:
            return []
        force = self._forces[name]
        entry, count = getattr(force, f"get{kind}Parameters"), getattr(force, f"getNum{kind}s")()
        return [
            [x.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(x) else x for x in row]
            for row in map(entry, range(count))
        ]

    def _springs(self) -> list[Term]:
        return [
            (_undirected(first, second), (k / 2 / KCAL * ANGSTROM**2, length / ANGSTROM))
            for first, second, length, k in self._entries("HarmonicBondForce", "Bond")
        ]

    def _with_one_four_weights(self, series: dict[Atoms, list[Coefficients]]) -> list[Term]:
        # `dihedral_style charmm` computes the 1-4 pairs, so each needs exactly one term of
        # weight 1, even where the torsion itself has no energy.
        neighbours = defaultdict(list)
        for first, second in sorted(self._bonded):
            neighbours[first].append(second)
            neighbours[second].append(first)
        waves = {_undirected(*atoms): value for atoms, value in series.items()}
        pending = {_undirected(a, b) for a, b, _ in self._entries("LennardJones14", "Bond")}
        terms = []
        for b, c in sorted(self._bonded):
            for atoms in ((a, b, c, d) for a in neighbours[b] for d in neighbours[c]):
                if len(set(atoms)) < 4:
                    continue
                ends = _undirected(atoms[0], atoms[3])
                for wave in waves.get(_undirected(*atoms), [(0, 1, 0)]):
                    terms.append((atoms, (*wave, int(ends in pending))))
                    pending.discard(ends)
        return terms

    def _charmm_lennard_jones(self) -> list[Coefficients]:
        # OpenMM keeps only combined values: A/r^12 - B/r^6 per pair of types, and sigma and
        # epsilon per 1-4 pair. The mixing rules are linear in sigma and in log(epsilon), so a
        # least-squares solve recovers the 1-4 values of each type.
        force = self._forces["LennardJones"]
        tables = (force.getTabulatedFunction(i).getFunctionParameters() for i in range(2))
        a, b = (np.reshape(values, (rows, columns)).diagonal() for rows, columns, values in tables)
        types = [int(kind) for (kind,) in self._entries("LennardJones", "Particle")]
        pairs = self._entries("LennardJones14", "Bond")
        halves = np.eye(len(a))[types] / 2
        mixing = [halves[first] + halves[second] for first, second, _ in pairs]
        mixed = [(sigma, math.log(epsilon)) for _, _, (sigma, epsilon) in pairs]
        sigma14, log_epsilon14 = np.linalg.lstsq(np.array(mixing), np.array(mixed), rcond=None)[0].T
        columns = (
            b**2 / (4 * a) / KCAL,
            (a / b) ** (1 / 6) / ANGSTROM,
            np.exp(log_epsilon14) / KCAL,
            sigma14 / ANGSTROM,
        )
        return [tuple(column[kind] for column in columns) for kind in types]
