"""Every kind of CV's virial, against finite differences in each engine's own convention."""

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.lj import LennardJones
from helpers import finite_difference, random
from systems import open_lammps

from torch_ttmetad import (
    RMSD,
    Angle,
    CellEdge,
    Coordination,
    Dihedral,
    Distance,
    DistanceComponent,
    Formula,
    Gyration,
    Position,
    Steinhardt,
    TorchCV,
    TTMetadynamics,
    Volume,
    Wall,
)
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.cvs.registry import KINDS, is_built_in
from torch_ttmetad.lammps_interface import attach

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
CELL = np.array([[9.0, 0, 0], [2, 10, 0], [1, -2, 11]])
# A cluster around a corner of the cell, so that its atoms lie in several images.
CLUSTER = (random(6, 3).numpy() + 0.3) @ np.linalg.inv(CELL) % 1 @ CELL
CASES = {
    "distance": lambda: Distance("c", (0, [1, 2])),
    "angle": lambda: Angle("c", range(3)),
    "dihedral": lambda: Dihedral("c", range(4)),
    **{f"distance_component {k}": lambda k=k: DistanceComponent("c", (0, 1), k) for k in "xyz"},
    **{f"position {k}": lambda k=k: Position("c", [2, 3], k) for k in "xyz"},
    "gyration": lambda: Gyration("c", range(6)),
    "rmsd": lambda: RMSD("c", range(6), 0.5 * random(6, 3, seed=1)),
    "coordination": lambda: Coordination("c", range(6), r0=1.5),
    "coordination listed": lambda: Coordination("c", range(6), r0=1.5, cutoff=3),
    "steinhardt": lambda: Steinhardt("c", range(6), cutoff=3),
    "volume": lambda: Volume("c"),
    "cell_edge": lambda: CellEdge("c", "c"),
    "formula": lambda: Formula("c", "s * dy"),
    "torch": lambda: TorchCV("c", lambda x: x.diff(dim=1)[:, 0].prod(-1), atoms=[0, 3]),
}
each_case = pytest.mark.parametrize("case", CASES)


def bias(case):
    """A wall, which the kernel keeps in float64, pushes on the CV. There are no hills."""
    units = {"energy_unit": "eV", "length_unit": "angstrom"}
    cvs = [Distance("s", (4, 5), (0, 9))]
    logged = [CASES[case](), DistanceComponent("dy", (1, 2), "y")]
    metad = TTMetadynamics(cvs, 1, 1, 8, 0.025, logged=logged, **units)
    logged[0].anchor_images(CLUSTER, CELL)
    value = metad.logged(torch.tensor(CLUSTER), torch.tensor(CELL))[0].item()
    wall = Wall("c", 0.5, lower=value - 2, upper=value - 1)
    return TTMetadynamics(cvs, 1, 1, 8, 0.025, logged=logged, walls=[wall], **units)


def check(found, energy):
    """`energy` takes six strains, and `found` should be its slopes."""
    expected = finite_difference(energy, np.zeros(6), step=1e-7)
    assert abs(expected).max() > 0.01
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


def symmetrically_strained(strain):
    xx, yy, zz, yz, xz, xy = strain * [1, 1, 1, 0.5, 0.5, 0.5]
    matrix = np.eye(3) + np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    return Atoms("Ar6", CLUSTER @ matrix, cell=CELL @ matrix, pbc=True)


def test_no_kind_is_left_out():
    kinds = {kind for kind, cls in KINDS.items() if is_built_in(cls)} - {"variable"}
    assert kinds == {case.split()[0] for case in CASES}


@each_case
def test_ase(case):
    calculator = MetadynamicsCalculator(LennardJones(epsilon=0, rc=0.1), bias(case))
    atoms = symmetrically_strained(np.zeros(6))
    found = calculator.get_stress(atoms) * atoms.get_volume()
    check(found, lambda strain: calculator.get_potential_energy(symmetrically_strained(strain)))


@each_case
def test_torchsim(case):
    ts = pytest.importorskip("torch_sim")
    from torch_sim.models.morse import MorseModel

    from torch_ttmetad.torchsim import MetadynamicsModel

    free = MorseModel(0.1, 0.0, 1.0, dtype=torch.float64, compute_stress=True, cutoff=0.1)
    model, steps = MetadynamicsModel(free, bias(case)), 1e-7 * np.eye(6)
    systems = [symmetrically_strained(strain) for strain in (np.zeros(6), *steps, *-steps)]
    found = model(ts.io.atoms_to_state(systems, "cpu", torch.float64))
    stress = found["stress"][0].numpy()[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    expected = (found["energy"][1:7] - found["energy"][7:]).numpy() / 2e-7
    assert abs(expected).max() > 0.01
    atol = 1e-5 * abs(expected).max()
    np.testing.assert_allclose(stress * np.linalg.det(CELL), expected, atol=atol)


@each_case
def test_lammps(case):
    """A barostat keeps the cell triangular: the strain xy adds a part of y to x."""
    atoms = "".join(f"create_atoms 1 single {x} {y} {z}\n" for x, y, z in CLUSTER)
    lmp = open_lammps(
        "units metal\nregion cell prism 0 9 0 10 0 11 2 1 -2\ncreate_box 1 cell\n"
        f"{atoms}mass 1 40\nfix move all nve\nthermo_style custom pe pxx"
    )

    def energy(strain):
        xx, yy, zz, xy, xz, yz = strain
        a, b, c = CELL @ (np.eye(3) + np.array([[xx, 0, 0], [xy, yy, 0], [xz, yz, zz]]))
        edges = f"x final 0 {a[0]} y final 0 {b[1]} z final 0 {c[2]}"
        tilts = f"xy final {b[0]} xz final {c[0]} yz final {c[1]}"
        lmp.commands_list([f"change_box all {edges} {tilts} remap units box", "run 0"])
        return lmp.get_thermo("pe")

    with attach(lmp, bias(case), "run", pace=100, progress=False):
        lmp.command("run 0")
        pressure = np.array([lmp.get_thermo(f"p{k}") for k in ("xx", "yy", "zz", "xy", "xz", "yz")])
        check(-pressure * np.linalg.det(CELL) / lmp.extract_global("nktv2p"), energy)
    lmp.close()
