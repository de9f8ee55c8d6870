"""`ttmetad cvs`, and the advice on sigma and bounds."""

import io
import tomllib
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from ase import Atoms
from ase.io import write
from helpers import EXAMPLES
from MDAnalysis.lib.distances import calc_bonds, calc_dihedrals

from torch_ttmetad import Coordination, Dihedral, Distance, InputError, Steinhardt, Volume
from torch_ttmetad.cli.main import main
from torch_ttmetad.config.advice import advice, basin_width
from torch_ttmetad.config.reading import Config
from torch_ttmetad.config.tables import Table
from torch_ttmetad.units import Units

ALANINE = EXAMPLES / "alanine_dipeptide"
UNITS = Units("kJ/mol", "nm")
PHI, DISTANCE = Dihedral("phi", range(4)), Distance("d", (0, 1))


def table(name, kind, atoms, more=""):
    return f'[[cv]]\nname = "{name}"\nkind = "{kind}"\natoms = {atoms}\n{more}\n'


def cvs(capfd, tables, *files):
    Path("config.toml").write_text(f"temperature = 300\n{tables}")
    status = main(["cvs", "config.toml", *map(str, files)])
    out, err = capfd.readouterr()
    return (np.loadtxt(io.StringIO(out), ndmin=2), out, err) if status == 0 else err


@pytest.mark.parametrize(
    ("cv", "middles"),
    [(DISTANCE, [3]), (DISTANCE, [3, 3.6]), (DISTANCE, [1, 3, 9]), (PHI, [-1, 1, np.pi])],
)
def test_the_width_is_that_of_one_basin(cv, middles):
    random = np.random.default_rng(0)
    values = random.normal(random.choice(middles, 3000), 0.1)
    assert basin_width(cv.axes[0], cv.axes[0].shortest(values)) == pytest.approx(0.1, rel=0.12)


def test_a_basin_on_the_periodic_boundary_is_one_basin():
    values = PHI.axes[0].shortest(np.random.default_rng(0).normal(np.pi, 0.3, 3000))
    assert basin_width(PHI.axes[0], values) == pytest.approx(0.3, rel=0.08)


@pytest.mark.parametrize(
    ("cv", "middle", "width", "lower"),
    [
        (DISTANCE, 0.3, 0.01, 0),
        (Steinhardt("q6", [0], cutoff=0.3), 0.57, 0.0005, 0),
        (Coordination("n", [0, 1], r0=0.3), 1500, 0.5, 1495),
        (Volume("v"), 27, 0.2, 25),
    ],
)
def test_the_advice_makes_a_bias(cv, middle, width, lower):
    from torch_ttmetad import TTMetadynamics, Variable

    values = np.random.default_rng(0).normal(middle, width, (1000, 1))
    lines = Table(tomllib.loads(advice([cv], UNITS, values)), "", Path())
    sigma, bounds = (lines.amount(key, cv.quantity, UNITS) for key in ("sigma", "bounds"))
    assert bounds[0] <= values.min() < values.max() < bounds[1]
    assert bounds[0] == pytest.approx(lower, rel=0.05)
    if cv.kind == "steinhardt":
        assert bounds == [0, 1]
    else:
        assert sigma == pytest.approx(width, rel=0.15)
    TTMetadynamics([Variable("s", bounds)], sigma, 1.0, 10, 2.5)


def test_no_sigma_is_advised_without_evidence():
    for values in (np.ones((100, 1)), np.full((100, 1), np.nan), np.arange(5.0)[:, None]):
        assert tomllib.loads(advice([DISTANCE], UNITS, values)) == {}


@pytest.mark.filterwarnings("ignore:::MDAnalysis")
@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr"])
def test_values_are_those_of_mdanalysis_in_a_cell_that_changes(capfd, monkeypatch, suffix):
    monkeypatch.setattr("torch_ttmetad.config.measuring._MOST_FRAMES", 7)
    monkeypatch.setattr("torch_ttmetad.cli.first_look._MOST_KEPT", 30)
    universe, random = MDAnalysis.Universe(ALANINE / "system.pdb"), np.random.default_rng(0)
    start = universe.atoms.positions
    with MDAnalysis.Writer(f"md.{suffix}", len(start)) as writer:
        for frame in range(50):
            universe.dimensions = [20 + 0.1 * frame, 21, 22, 80, 100, 70]
            universe.atoms.positions = start + random.normal(0, 0.1, start.shape)
            universe.atoms.wrap()
            writer.write(universe)
    expected = []
    for frame in universe.load_new(f"md.{suffix}").trajectory:
        x, box = frame.positions, frame.dimensions
        phi, d = calc_dihedrals(*x[[4, 6, 8, 14]], box=box), calc_bonds(x[1], x[18], box=box)
        expected.append([frame.frame, d, phi, 2 * d])
    tables = table("d", "distance", [2, 19], "bias = false")
    tables += table("phi", "dihedral", [5, 7, 9, 15])
    tables += '[[cv]]\nname = "twice"\nkind = "formula"\nformula = "2 * d"'
    found, out, err = cvs(capfd, tables, ALANINE / "system.pdb", f"md.{suffix}")
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert out.startswith("# d in angstrom, phi in rad, twice in no unit\n# frame d phi twice\n")
    assert err.count("sigma = ") == 3


def test_a_structure_answers_selections_and_masses(capfd):
    universe = MDAnalysis.Universe(ALANINE / "system.pdb")
    tables = table("rg", "gyration", '"element C or element O"', 'weights = "mass"')
    expected = universe.select_atoms("name C* O*").radius_of_gyration()
    for file in ("system.pdb", "system.data"):
        assert cvs(capfd, tables, ALANINE / file)[0][0, 1] == pytest.approx(expected, abs=2e-3)


def test_open_sides_and_large_ids(capfd):
    Path("md.dump").write_text(
        "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp ss\n"
        "0 10\n0 10\n0 10\nITEM: ATOMS id type x y z\n900000000 1 8 0 9\n1 1 1 0 5e-1\n"
    )
    tables = table("d", "distance", [1, 900000000])
    for flags, expected in (((), (3, 8.5)), (("--periodic", "none"), (7, 8.5))):
        assert cvs(capfd, tables, "md.dump", *flags)[0][0, 1] == pytest.approx(np.hypot(*expected))


def test_a_slab_stays_whole_as_in_its_first_frame(capfd):
    row = Atoms("Cu8", [[2.5 * k, 1, 1] for k in (0, 5, 2, 7, 4, 1, 6, 3)], cell=[24] * 3, pbc=True)
    moved = row.copy()
    moved.translate([13, 0, 0])
    moved.wrap()
    write("md.traj", [row, moved])
    found = cvs(capfd, table("rg", "gyration", '"all"'), "md.traj", "md.traj")[0]
    np.testing.assert_allclose(found[:, 1], row.positions[:, 0].std(), atol=1e-5)


@pytest.mark.parametrize(
    ("atoms", "flags", "message"),
    [
        ([1, 23], (), "atom 23, which is not among the topology's 22"),
        (["group top", 1], (), "a structure file has no group 'top'"),
        ([1, 2], ("--periodic", "ppf"), "expected axes such as xyz"),
        ([1, 2], ("absent.dcd",), "absent.dcd: no such file"),
    ],
)
def test_mistakes_get_one_line(capfd, atoms, flags, message):
    err = cvs(capfd, table("d", "distance", atoms), ALANINE / "system.data", *flags)
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("word", "kind"),
    [
        ("TORSION", "dihedral"),
        ("COORDINATIONNUMBER", "coordination"),
        ("Q6", "steinhardt"),
        ("rg", "gyration"),
        ("CUSTOM", "formula"),
        ("PYTORCH_MODEL", "torchscript"),
    ],
)
def test_plumeds_word_for_a_kind_is_told_ours(word, kind):
    Path("config.toml").write_text(f"temperature = 300\n{table('s', word, [1, 2])}")
    with pytest.raises(InputError, match=f"did you mean '{kind}'"):
        Config("config.toml")


def test_a_dcd_file_without_cells_is_in_vacuum(capfd):
    from MDAnalysis.lib.formats.libdcd import DCDFile

    with DCDFile("md.dcd", "w") as file:
        file.write_header("", 2, 0, 1, 1.0, is_periodic=0)
        for frame in range(30):
            file.write(np.array([[0, 0, 0], [10.0 * frame, 0, 0]]))
    write("pair.xyz", Atoms("Ar2", np.eye(2, 3)))
    found = cvs(capfd, table("d", "distance", [1, 2]), "pair.xyz", "md.dcd")[0]
    np.testing.assert_allclose(found[:, 1], 10 * np.arange(30), atol=1e-5)
