"""Periodic images in real engines, against the engines' own unwrapped atoms."""

import numpy as np
import pytest
import torch
from helpers import table
from MDAnalysis.analysis.rms import rmsd
from systems import FIX, open_lammps, run

from torch_ttmetad import load

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
STYLES = "pair_style lj/cut 3.2\npair_coeff * * 0.4 2.3\ntimestep 0.004\nfix move all nve\n"
SLAB = f"""
units metal
lattice fcc 3.6
region box prism -1.1 0.9 2 4 -1 6 1 0 0
create_box 1 box
create_atoms 1 single 0.5 3.5 2.0
region slab block INF INF INF INF -0.01 1.51
create_atoms 1 region slab
mass 1 60
velocity all create 300 11 mom yes
{STYLES}"""
DUMP = "dump all all custom 10 all.dump id xu yu zu\ndump_modify all sort id header no append yes\n"
CONFIG = f"""
temperature = 300
metadynamics = {{height = 0.001, bias_factor = 8, pace = 10}}
cv = [
  {{name = "x", kind = "position", atoms = 1, component = "x", bounds = [-1, 5], sigma = 0.2}},
  {{name = "d", kind = "distance", atoms = [1, {list(range(2, 34))}], bias = false}},
  {{name = "r", kind = "rmsd", atoms = {list(range(2, 34))}, reference = "ref.data", bias = false}},
]
"""


def test_a_slab_in_a_tilted_box_through_a_restart():

    open_lammps(f"{SLAB}write_data ref.data nocoeff").close()
    run(f"{SLAB}{FIX}{DUMP}run 60\nwrite_restart at-60\n", CONFIG)
    run(f"read_restart at-60\n{STYLES}{FIX}{DUMP}run 60\n", CONFIG, "--resume")
    x = np.delete(np.loadtxt("all.dump")[:, 1:].reshape(-1, 33, 3), 7, axis=0)
    expected = {
        "x": x[:, 0, 0],
        "d": np.linalg.norm(x[:, 0] - x[:, 1:].mean(1), axis=1),
        "r": [rmsd(frame[1:], x[0, 1:], superposition=True) for frame in x],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(10 * table("run/COLVAR")[name], values, atol=2e-4)
    metad, box = load("run"), torch.tensor([[7.2, 0, 0], [3.6, 7.2, 0], [0, 0, 25.2]])
    found = torch.cat([cvs(torch.tensor(x), box) for cvs in (metad.cvs, metad.logged)], dim=1)
    np.testing.assert_allclose(found.T, list(expected.values()), atol=2e-4)


def test_a_reference_is_made_whole_by_the_box_of_its_own_file():
    def chain(edge):
        places = [(edge - 2, 5, 5), (edge - 0.7, 5.8, 5), (0.6, 5, 5), (1.9, 5.8, 5.5)]
        atoms = "".join(f"create_atoms 1 single {x} {y} {z}\n" for x, y, z in places)
        box = f"region box block 0 {edge} 0 20 0 20\ncreate_box 1 box\n"
        return f"units metal\n{box}{atoms}mass 1 12\n{STYLES}"

    open_lammps(f"{chain(20)}write_data ref.data nocoeff").close()
    cv = 'name = "r", kind = "rmsd", atoms = [1, 2, 3, 4], reference = "ref.data"'
    config = CONFIG.partition("cv = ")[0] + f"cv = [{{{cv}, bounds = [0, 4], sigma = 0.2}}]"
    run(f"{chain(21)}{FIX}run 0\n", config)
    assert table("run/COLVAR")["r"] == pytest.approx([0], abs=1e-5)
