"""Trajectories as each engine writes them: cells, origins and step counts."""

import numpy as np
import pytest
from helpers import table
from systems import run

from torch_ttmetad import Distance, InputError, Position, TTMetadynamics, reweight
from torch_ttmetad.cli.main import main
from torch_ttmetad.io.topology import open_trajectory
from torch_ttmetad.io.trajectories import positions_and_cells


def simple_weights():
    weights = np.exp(table("run/COLVAR")["ttmetad.bias"] / 2.4943)
    return weights / weights.sum()


def test_ases_files_with_a_cell_in_any_orientation(capfd):
    from ase import io, units
    from ase.build import bulk
    from ase.calculators.emt import EMT
    from ase.md.verlet import VelocityVerlet

    from torch_ttmetad.ase import MetadynamicsCalculator

    atoms = bulk("Cu") * (3, 2, 2)
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    atoms.rattle(0.1, seed=1)
    cvs = [Distance("d", (0, 8), (1.5, 4)), Position("x", 5, "x", (-9, 9))]
    atoms.calc = MetadynamicsCalculator(EMT(), TTMetadynamics(cvs, 0.2, 0.01, 5, 300 * units.kB))
    dynamics = VelocityVerlet(atoms, 4 * units.fs, trajectory="md.traj", loginterval=2)
    with atoms.calc.record(dynamics, "run", pace=2):
        dynamics.run(20)
    images = io.read("md.traj", ":")
    for name in ("md.extxyz", "md.xyz"):
        io.write(name, images)
    assert images[0].get_distance(0, 8) > 4  # so the cell matters
    for files in ("md.traj md.traj", "md.xyz md.extxyz --every 2", "md.traj md.xyz --every 2"):
        assert main(f"weights run {files} --discard 0 --weights simple".split()) == 0
        _, steps, d, _, weights = np.loadtxt(capfd.readouterr().out.splitlines()).T
        assert steps.tolist() == list(range(0, 21, 2))
        np.testing.assert_allclose(d, [x.get_distance(0, 8, mic=True) for x in images], atol=1e-5)
        np.testing.assert_allclose(weights, simple_weights(), rtol=1e-3)


@pytest.mark.parametrize("before", [70, 5000])
def test_the_steps_of_an_openmm_reporter_that_was_added_late_are_recovered(before):
    import openmm as mm
    from openmm import app

    from torch_ttmetad.openmm import MetadynamicsForce

    system, topology, bond = mm.System(), app.Topology(), mm.HarmonicBondForce()
    residue = topology.addResidue("NO", topology.addChain())
    for element in (app.element.nitrogen, app.element.oxygen):
        system.addParticle(element.mass)
        topology.addAtom(element.symbol, element, residue)
    bond.addBond(0, 1, 0.4, 500)
    system.addForce(bond)
    metad = TTMetadynamics([Distance("d", (0, 1), (0, 1))], 0.03, 0.5, 6, 2.4943)
    force, integrator = MetadynamicsForce(system, metad), mm.LangevinIntegrator(300, 20, 0.004)
    integrator.setRandomNumberSeed(1)
    platform = mm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(topology, system, integrator, platform)
    simulation.context.setPositions([[0, 0, 0], [0, 0.45, 0]])
    app.PDBFile.writeFile(topology, np.eye(2, 3), "top.pdb")
    simulation.currentStep = before
    simulation.reporters += [app.DCDReporter("md.dcd", 10), app.XTCReporter("md.xtc", 10)]
    with force.record(simulation, "run", pace=10):
        simulation.step(300)
    simulation.reporters.clear()
    ensemble, expected = reweight("run", discard=0, method="simple"), simple_weights()[1:]
    for name in ("md.dcd", "md.xtc"):
        universe = open_trajectory("top.pdb", name)
        for options in ({}, {"first_step": before + 10}):
            frames = ensemble.weigh_trajectory(universe, **options)
            assert frames.steps.tolist() == list(range(before + 10, before + 301, 10))
            np.testing.assert_allclose(frames.weights, expected / expected.sum(), rtol=1e-3)
        with pytest.raises(InputError, match=rf"--first-step .* is {before + 10}, not {before}"):
            ensemble.weigh_trajectory(universe, first_step=before)


SCRIPT = """units metal
region box prism -7 5 2 12 -20 -9 -3 2 -1
create_box 1 box
create_atoms 1 single -2 6 -15
create_atoms 1 single 0 8 -12
mass 1 20
pair_style zero 3
pair_coeff * *
velocity all create 300 1
write_data data.pair
dump a all atom 5 scaled.dump
dump b all custom 5 plain.dump id type x y z
fix 1 all nve
fix ttmetad all external pf/callback 1 1
run 50
"""


@pytest.mark.filterwarnings("ignore:Reader has no dt")
def test_positions_in_a_dump_of_a_tilted_box_away_from_the_origin():
    config = "temperature = 300\n[metadynamics]\nheight = 0.01\nbias_factor = 5\npace = 5\n"
    for x, start in zip("xyz", (-2, 6, -15), strict=True):
        config += f'[[cv]]\nname = "{x}"\nkind = "position"\natoms = [1]\ncomponent = "{x}"\n'
        config += f"bounds = [{start - 2}, {start + 2}]\nsigma = 0.5\n"
    run(SCRIPT, config)
    ensemble = reweight("run", discard=0)
    for name in ("scaled.dump", "plain.dump"):
        universe = open_trajectory("data.pair", name)
        positions, _ = next(positions_and_cells(universe))
        np.testing.assert_allclose(positions, [[-2, 6, -15], [0, 8, -12]], atol=1e-4)
        frames = ensemble.weigh_trajectory(universe)
        np.testing.assert_allclose(frames.weights, ensemble.weights)
