"""States and barriers against exact answers, and what is said when they cannot be trusted."""

import itertools
import math
import runpy
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.lj import LennardJones
from ase.md import VelocityVerlet
from helpers import CIRCLE, ROOT
from matplotlib.figure import Figure

from torch_ttmetad import (
    Distance,
    InputError,
    MetadynamicsWarning,
    ParallelBias,
    Pool,
    TTMetadynamics,
    Variable,
    reweight,
    run_langevin,
)
from torch_ttmetad.ase import MetadynamicsCalculator
from torch_ttmetad.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
BENCHMARK = runpy.run_path(str(ROOT / "benchmarks/states_and_paths.py"))
KT = 0.025852  # eV
GRID = np.linspace(*CIRCLE, 3601)


def ring(phi):
    """In kT: wells near -pi/2 and pi/2, and the lower of two passes near pi."""
    return 2.5 * torch.cos(2 * phi) + torch.cos(phi) + 0.5 * torch.sin(phi)


RING = ring(torch.tensor(GRID)).numpy()


def sample_ring(out, seed, depth=1.0, steps=1000, frozen=False):
    phi = Variable("phi", CIRCLE, True, quantity="angle")
    metad = TTMetadynamics([phi], 0.3, 0.03 * KT, 6, KT, energy_unit="eV")
    start = torch.tensor([[-1.5], [1.5]]).double().repeat(64, 1)
    run = {"steps": steps, "timestep": 0.15, "pace": 25, "stride": 3, "mass": KT, "seed": seed}
    run_langevin(metad, lambda x: depth * KT * ring(x[:, 0]), start, out, frozen=frozen, **run)
    return str(out)


@pytest.fixture(scope="module")
def rings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rings")
    return [sample_ring(folder / str(seed), seed) for seed in range(2)]


def test_the_chains_lowest_states_have_their_exact_free_energies():
    true, stated = BENCHMARK["chain_errors"]("run", 0, 5000, angles=3)
    assert len(true) == 8  # three wells in each even angle
    assert (abs(true) < 3 * stated).all()
    assert abs(true[:3]).max() < 0.3
    ensemble = reweight("run")
    states = ensemble.states()
    assert sum(state.population for state in states) == pytest.approx(1)
    assert states[0].centre["x0"] == pytest.approx(1, abs=0.1)
    for state in states[1:]:
        expected = ensemble.free_energy_difference(states[0].region, state.region)
        assert (state.free_energy, state.error) == pytest.approx(expected)
    assert any(low > high for state in states for low, high in state.region.values())
    assert len(ensemble.states("x0")) == 3


def test_the_barrier_of_mueller_brown():
    BENCHMARK["sample_mueller_brown"]("run", 0, 2500, 15.0)
    path = reweight("run").path({"x": -0.3, "y": 1.5}, {"y": 0.1, "x": 0.7})
    assert path.barrier == pytest.approx(BENCHMARK["exact_barrier"]() / 15, abs=0.4)
    found = path.points[[0, path.free_energy.argmax(), -1]]
    expected = [BENCHMARK[name] for name in ("DEEP", "SADDLE", "SHALLOW")]
    np.testing.assert_allclose(found, expected, atol=0.2)
    assert "barrier" in path.plot(Figure().add_subplot()).get_title()


@pytest.mark.parametrize("count", [1, 2])
def test_a_path_takes_the_lower_pass_through_the_boundary(rings, capfd, count):
    source = Pool(rings) if count == 2 else reweight(rings[0])
    path = source.path({"phi": "-70 deg"}, {"phi": 1.0})
    assert path.warnings == []
    assert abs(path.points).min() > 1.3
    assert path.barrier == pytest.approx(RING[abs(GRID) > 2].max() - RING.min(), abs=0.25)
    first, second = source.states(energy_unit="eV")
    exact = np.log(np.exp(-RING[GRID < 0]).sum() / np.exp(-RING[GRID > 0]).sum())
    assert second.free_energy / KT == pytest.approx(exact, abs=0.2)
    assert first.visits > second.round_trips > 50

    flags = ["--from", "phi=-70deg", "--to", "phi=1", "--energy-unit", "eV", "--plot", "a.png"]
    assert main(["path", *rings[:count], *flags]) == 0
    lines = capfd.readouterr().out.splitlines()
    assert float(lines[0].split()[2]) == pytest.approx(path.barrier * KT, rel=1e-3)
    assert lines[1].startswith("# phi in rad, free energy in eV")
    np.testing.assert_allclose(np.loadtxt(lines)[:, 1], path.free_energy * KT, atol=1e-5)
    assert main(["states", *rings[:count], "--energy-unit", "eV", "--plot", "b.png"]) == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines()[3:]]
    assert float(rows[1][1]) == pytest.approx(second.free_energy, abs=1e-4)
    assert main(["difference", *rings[:count], "--from", rows[0][6], "--to", rows[1][6]]) == 0
    assert float(capfd.readouterr().out.split()[-2]) == pytest.approx(second.free_energy / KT, 0.01)


def test_a_pass_that_was_never_or_hardly_sampled_gives_no_bare_number(rings):
    stuck = reweight(sample_ring("stuck", 0, depth=5, steps=100, frozen=True))
    with pytest.raises(InputError, match="never sampled"):
        stuck.path({"phi": -1.5}, {"phi": 1.5})
    with pytest.raises(InputError, match="no frame lies near phi=0"):
        stuck.path({"phi": 0}, {"phi": 1.5})
    with pytest.warns(MetadynamicsWarning, match="too seldom visited to be ranked: state 2"):
        assert [(state.visits, state.round_trips) for state in stuck.states()][1] == (64, 0)
    ensemble = reweight(rings[0])
    with pytest.warns(MetadynamicsWarning, match="hardly sampled"):
        ensemble.subset(ensemble.walker < 1).path({"phi": -1.5}, {"phi": 1.5}, bins=12)


def test_visits_are_counted_as_a_dragged_walker_made_them():
    stops, calls = [-2, 0, 2, 0, 2, 0, -2, 0, -2], itertools.count()

    def trap(x):
        return 200 * (x[:, 0] - stops[min(next(calls) // 200, 8)]) ** 2

    metad, start = TTMetadynamics([Variable("x", (-3, 3))], 0.3, 1, 8, 1), torch.tensor([[-2.0]])
    options = {"timestep": 0.05, "friction": 20, "pace": 1, "frozen": True}
    run_langevin(metad, trap, start, "run", steps=1800, **options)
    states = reweight("run", discard=0).states()
    found = [(round(state.centre["x"]), state.visits, state.round_trips) for state in states]
    assert found == [(0, 4, 4), (-2, 3, 2), (2, 2, 2)]


def test_states_that_are_too_many_are_told():
    cvs = [Variable(f"x{k}", CIRCLE, True) for k in range(12)]
    metad = TTMetadynamics(cvs, 0.5, 0, 8, 1, parallel_bias=ParallelBias(height=1))
    start = (torch.rand(200, 12, generator=torch.Generator().manual_seed(0)) < 0.5) * 3.0 - 1.5
    options = {"steps": 30, "timestep": 0.1, "pace": 3, "frozen": True}
    run_langevin(metad, lambda x: 5 * torch.cos(2 * x).sum(1), start, "run", **options)
    with pytest.warns(MetadynamicsWarning, match="too many to rank"):
        assert len(reweight("run").states()) > 150


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("path --from phi=-85 --to phi=60", "looks like degrees"),
        ("path --from phi=-1.5 --to phi=-1.3", "both points lie in the basin"),
        ("path --from phi=1nm --to phi=-1", "not a unit of angle"),
        ("path --from phi=0:1 --to phi=-1", "expected NAME=VALUE"),
        ("states --barrier 0", "above 0"),
        ("states --cv psi", "no CV named 'psi'"),
        ("states --topology a.pdb", "expected --trajectory"),
        ("difference --from phi=-85:-80 --to phi=60:64", "looks like degrees"),
        ("difference --from phi=-180:0 --to phi=0:pi", "looks like degrees"),
    ],
)
def test_bad_flags(rings, capfd, words, message):
    command, *flags = words.split()
    assert main([command, rings[0], *flags]) == 1
    out, err = capfd.readouterr()
    assert (out, message in err) == ("", True)


def test_a_region_may_be_in_degrees_and_bare_ones_are_questioned(rings):
    difference = reweight(rings[0]).free_energy_difference
    expected = difference({"phi": (-math.pi / 2, -math.pi / 3)}, {"phi": (0, math.pi / 2)})
    found = difference({"phi": (-90, "\u221260°")}, {"phi": (0, "pi/2")})
    assert found == pytest.approx(expected)
    with pytest.raises(InputError, match="looks like degrees"):
        difference({"phi": (-90, -60)}, {"phi": (0, 1)})
    with pytest.warns(MetadynamicsWarning, match="looks like degrees"):
        difference({"phi": (-30, 30)}, {"phi": (0, 1)})


def test_a_notebook_gets_tables_and_plots(rings):
    ensemble = reweight(rings[0])
    frames = ensemble.to_pandas()
    assert list(frames) == ["time", "walker", "phi", "weight"]
    assert frames.weight @ frames.phi == pytest.approx(ensemble.weights @ ensemble.values[:, 0])
    states = ensemble.states()
    assert f"<td>{states[1].free_energy:.2f}</td>" in states._repr_html_()
    assert states.plot(Figure().add_subplot()).lines[0].get_ydata()[1] == states[1].free_energy
    assert ensemble.pmf("phi").plot().get_xlabel() == "phi (rad)"


def test_what_the_run_found_is_repeated_by_every_analysis(capfd, rings):
    run = sample_ring("run", 5, steps=300)
    Path(run, "warnings.txt").write_text("the thermostat holds 400 K\n")
    told = "when it ran: the thermostat holds 400 K"
    assert told in reweight(run).warnings()
    assert f"run: {told}" in Pool([rings[0], run]).warnings()
    for words in (
        "pmf run --cv phi",
        "difference run --from phi=-2:-1 --to phi=1:2",
        "states run",
        "path run --from phi=-1.5 --to phi=1.5",
        "report run",
    ):
        assert main(words.split()) == 0
        assert told in capfd.readouterr().err
    assert told.capitalize()[:-1] in Path("run/report.html").read_text()


def test_typical_structures_come_from_an_ase_trajectory(capfd):
    """A weak pair that swings out and back is slowest, and so most often seen, at its turns."""
    metad = TTMetadynamics([Distance("d", (0, 1), bounds=(3, 6))], 0.2, 1e-6, 5, KT)
    atoms = Atoms("Ar2", [[0, 0, 0], [4.6, 0, 0]], cell=[20] * 3, pbc=[True, True, False])
    atoms.calc = MetadynamicsCalculator(LennardJones(sigma=3.4, epsilon=0.1), metad)
    dynamics = VelocityVerlet(atoms, 11 * units.fs, trajectory="md.traj", loginterval=3)
    with atoms.calc.record(dynamics, "run", pace=100, stride=1):
        dynamics.run(300)
    states = reweight("run").states(barrier=0.5, bins=60)
    assert len(states) == 2
    for _ in range(2):
        files = states.write_structures("out", "md.traj")
    distances = np.array([frame.get_distance(0, 1) for frame in ase.io.read("md.traj", ":")])
    for state, file in zip(states, files, strict=True):
        written, nearest = ase.io.read(file), abs(distances - state.centre["d"]).argmin()
        assert written.get_distance(0, 1) == pytest.approx(distances[nearest], abs=1e-5)
        assert (str(written.symbols), written.pbc.tolist()) == ("Ar2", [True, True, False])
    files[0].write_text("mine")
    flags = ["--barrier", "0.5", "--bins", "60", "--trajectory", "md.traj", "--structures"]
    assert main(["states", "run", *flags, "out"]) == 1
    assert (files[0].read_text(), "exists" in capfd.readouterr().err) == ("mine", True)
    assert main(["states", "run", *flags, "new"]) == 0
    assert Path("new/state-2.xyz").read_text() == files[1].read_text()
