"""CVs with neighbour lists in LAMMPS, against its own computes."""

import numpy as np
import pytest
import systems
from systems import FIX, run

from torch_ttmetad import Coordination, MetadynamicsWarning, Steinhardt, TTMetadynamics
from torch_ttmetad.lammps_interface import attach

CRYSTAL = """
units lj
lattice fcc 1.1
region box prism 0 4 0 3 0 {height} 1 0 0
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 2.5
pair_coeff 1 1 1 1
velocity all create 0.1 7 loop geom
atom_modify sort 10 1.0
"""
CONFIG = """
temperature = 0.1
[[cv]]
name = "contacts"
kind = "coordination"
atoms = "all"
r0 = 1.2
power = 5
denominator_power = 12
cutoff = 2.0
mean = true
bounds = [5, 12]
sigma = 0.1
[[cv]]
name = "q6"
kind = "steinhardt"
atoms = "all"
inner_cutoff = 1.29
cutoff = 1.3
bounds = [0, 0.7]
sigma = 0.02
[metadynamics]
height = 0.05
bias_factor = 8
pace = 10
"""
NPT = "fix move all npt temp 0.1 0.1 0.5 tri 1 1 2\n"


def test_bond_orders_are_those_of_compute_orientorder():
    lmp = systems.open_lammps(
        CRYSTAL.format(height=3)
        + "displace_atoms all random 0.05 0.05 0.05 3\nfix move all nve\n"
        + "compute q all orientorder/atom nnn NULL cutoff 1.32 degrees 2 4 6\n"
        + "compute mean all reduce ave c_q[1] c_q[2]\nthermo_style custom c_mean[1] c_mean[2]\n"
    )
    q4, q6 = (
        Steinhardt(f"q{n}", range(144), degree=n, inner_cutoff=1.3199, cutoff=1.32, bounds=(0, 0.7))
        for n in (4, 6)
    )
    with attach(lmp, TTMetadynamics([q4, q6], 0.02, 0.01, 8, 0.1), "run", pace=5, progress=False):
        lmp.command("run 20")
        ours = [lmp.extract_fix("ttmetad", 0, 1, k) for k in range(2)]
    theirs = lmp.numpy.extract_compute("mean", 0, 1).tolist()
    assert ours == pytest.approx(theirs, abs=1e-10)
    assert 0.5 < ours[1] < 0.573  # no longer the perfect crystal


def test_a_config_runs_alike_on_two_ranks_in_a_thin_cell_under_pressure(capfd):
    report = "run 60\n" + systems.printed("f_ttmetad[1] f_ttmetad[2] f_ttmetad[3] pe pxx pxy lx")
    script = f"{CRYSTAL.format(height=1)}{FIX}{NPT}thermo_style custom pe pxx pxy\n{report}"
    systems.run(script, CONFIG)
    systems.run_mpi(2, script, CONFIG, out="two")
    one, two = np.loadtxt("printed.txt")
    assert one[2] > 0.01
    assert two == pytest.approx(one, rel=1e-5)
    changed = CONFIG.replace("mean = true", "mean = false")
    assert "mean was True" in systems.refusal(capfd, script, changed, "--resume")


def test_a_pair_that_stays_beyond_its_cutoff_is_told_so():
    lmp = systems.open_lammps(CRYSTAL.format(height=3) + "fix move all nve\n")
    metad = TTMetadynamics([Coordination("c", [0, 8], r0=1, cutoff=2, bounds=(0, 1))], 0.1, 1, 8, 1)
    with (
        attach(lmp, metad, "run", pace=5, progress=False),
        pytest.warns(MetadynamicsWarning, match="CV 'c' has not changed .* within its cutoff"),
    ):
        lmp.command("run 20")


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_that_share_the_pair_sums_give_the_forces_of_one(ranks):
    more = """
[[cv]]
name = "all"
kind = "coordination"
atoms = "id 1:70"
neighbours = "id 50:144"
r0 = 1.2
mean = true
bounds = [0, 20]
sigma = 0.2
[[cv]]
name = "q4"
kind = "steinhardt"
atoms = "id 1:100"
neighbours = "all"
degree = 4
average = "bonds"
cutoff = 1.4
bounds = [0, 0.4]
sigma = 0.02
"""
    # From a file, since create_atoms numbers atoms by rank. Hot, so that the lists are rebuilt.
    hot = CRYSTAL.format(height=3).replace("create 0.1", "create 3")
    systems.open_lammps(f"{hot}write_data start.data pair ij").close()
    start = "units lj\npair_style lj/cut 2.5\nread_data start.data\n"
    report = "run 60\n" + systems.printed(
        "f_ttmetad[1] f_ttmetad[2] f_ttmetad[3] f_ttmetad[4] pe pxy"
    )
    script = f"{start}{FIX}{NPT}thermo_style custom pe pxy\n{{}}{report}"
    systems.run(script.replace("{}", systems.DUMP.format(every=60, file="one.dump")), CONFIG + more)
    several = script.replace("{}", systems.DUMP.format(every=60, file="several.dump"))
    systems.run_mpi(ranks, several, CONFIG + more, out="several")
    np.testing.assert_allclose(*np.loadtxt("printed.txt"), rtol=1e-5)
    one, other = (systems.frames(f"{name}.dump")[60][:, 3:] for name in ("one", "several"))
    np.testing.assert_allclose(other, one, atol=1e-3)


def test_a_plane_has_no_images_across_its_thin_box():
    script = "units lj\ndimension 2\nlattice hex 0.9\nregion box block 0 8 0 5 -0.5 0.5\n"
    script += f"create_box 1 box\ncreate_atoms 1 box\nmass 1 1\n{FIX}fix move all nve\nrun 1\n"
    config = 'temperature = 0.1\n[[cv]]\nname = "q6"\nkind = "steinhardt"\natoms = "all"\n'
    run(script, config + "cutoff = 1.5\nbias = false\n")
    assert np.loadtxt("run/COLVAR", ndmin=2)[0, 1] == pytest.approx(0.7408, abs=1e-4)  # a hexagon's
