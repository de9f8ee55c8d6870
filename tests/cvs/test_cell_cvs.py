"""CVs of the cell, and a distance's component where the cell makes it jump."""

import numpy as np
import pytest
import torch
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.verlet import VelocityVerlet
from helpers import table
from systems import FIX, START, printed, refusal, run

from torch_ttmetad import MetadynamicsWarning, TTMetadynamics, Wall, export, load
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.cvs.cell import CellEdge, Volume
from torch_ttmetad.cvs.component import DistanceComponent
from torch_ttmetad.forces.batch import BatchForces
from torch_ttmetad.forces.evaluator import Evaluator

GAS = """
units lj
region cell prism 0 4 0 5 0 6 1 0.5 -1
create_box 1 cell
create_atoms 1 random 20 3 NULL
mass 1 1
pair_style zero 1
pair_coeff * *
velocity all create 1 5
compute p all pressure NULL virial
thermo_style custom step c_p c_p[1]
"""
CONFIG = """
temperature = 1
[[cv]]
name = "v"
kind = "volume"
bounds = [60, 200]
sigma = 4
[[cv]]
name = "b"
kind = "cell_edge"
edge = "b"
bias = false
[[wall]]
cv = "v"
upper = 118
kappa = 0.01
[metadynamics]
height = 0.1
bias_factor = 8
pace = 10
"""


def test_a_bias_without_atoms_moves_lammpss_barostat():
    barostat = "fix move all nph iso 0.16 0.16 2\n"
    script = GAS + barostat + FIX + "run 0\n" + printed("c_p vol") + "run 60\n" + printed("c_p vol")
    run(script, CONFIG)
    (pressure, start), (_, end) = np.loadtxt("printed.txt")
    rows = table("run/COLVAR")
    assert (start, pressure) == pytest.approx((120, -2 * 0.01 * 2))
    assert rows["v"][[0, -1]] == pytest.approx([start, end], abs=1e-4)
    assert rows["b"][0] == pytest.approx(26**0.5, abs=1e-5)
    assert abs(end - start) > 0.1
    metad, box = load("run"), torch.eye(3, dtype=torch.float64) * 4.9
    export(metad, "bias.pt", input="positions")
    energy = metad.bias(box.det()[None])
    assert energy > 0.1
    torch.testing.assert_close(torch.jit.load("bias.pt")(box.new_zeros(20, 3), box), energy)


def test_lammps_warns_of_a_missing_barostat(capfd):
    run(GAS + "fix move all nve\n" + FIX + "run 300\n", CONFIG)
    assert "expected a barostat" in capfd.readouterr().err


def test_an_open_system_has_no_volume(capfd):
    assert "periodic along a" in refusal(capfd, START + FIX + "run 1\n", CONFIG)


def test_ase_gets_the_stress_and_a_warning():
    atoms = bulk("Cu", cubic=True)
    atoms.calc = EMT()
    own, edge = atoms.get_stress(), atoms.cell[2, 2]
    wall = Wall("c", 0.5, upper=edge - 1)
    metad = TTMetadynamics([CellEdge("c", "c", (2, 5))], 0.1, 0.01, 8, 0.025, walls=[wall])
    atoms.calc = MetadynamicsCalculator(EMT(), metad)
    assert atoms.get_stress() - own == pytest.approx([0, 0, edge**-2, 0, 0, 0], abs=1e-9)
    dynamics = VelocityVerlet(atoms, units.fs)
    with (
        pytest.warns(MetadynamicsWarning, match="expected a barostat"),
        atoms.calc.record(dynamics, "run", pace=1),
    ):
        dynamics.run(1)


def test_each_system_of_a_batch_has_its_own_volume():
    metad = TTMetadynamics([Volume("v", (1, 30))], 1, 1, 8, 1, walls=[Wall("v", 0.5, upper=10)])
    boxes = torch.eye(3, dtype=torch.float64) * torch.tensor([2.0, 3.0])[:, None, None]
    forces, positions = BatchForces.fastest(metad), boxes.new_zeros(2, 4, 3)
    forces.check_cvs(positions, boxes)
    assert forces(positions, boxes).values[:, 0].tolist() == pytest.approx([8, 27])
    virial = forces(positions, boxes, with_virial=True).virial
    assert virial.diagonal(0, 1, 2).flatten().tolist() == pytest.approx([0] * 3 + [-17 * 27] * 3)


def drift(cv):
    """The second atom leaves the first, and passes half the cell."""
    evaluator = Evaluator(TTMetadynamics([cv], 0.5, 1, 8, 1))
    evaluator.box[:] = 10 * np.eye(3)
    for x in np.arange(1, 7, 0.3):
        evaluator.positions[1, 0] = x
        evaluator.evaluate()
    return evaluator.values[0]


@pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")
def test_a_component_is_watched_for_jumps_unless_the_cell_is_its_period():
    with pytest.warns(MetadynamicsWarning, match="has jumped"):
        assert drift(DistanceComponent("x", (0, 1), "x", (-4, 4))) == pytest.approx(-3.3)
    assert drift(DistanceComponent("x", (0, 1), "x", (0, 10), True)) == pytest.approx(6.7)
    assert drift(DistanceComponent("z", (0, 1), "z", (-4, 4))) == 0
