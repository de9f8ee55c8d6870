"""What a HILLS file does not say, or says in its header: units, INTERVAL, and what it is."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import gaussian_sum, table
from systems import FIX, START, run

from torch_ttmetad import load, reweight
from torch_ttmetad.cli.main import main

HEADER = "#! FIELDS time d sigma_d height biasf\n"
KT, FACTOR, SIGMA, EV = 0.025852, 6, 0.25, 96.485332  # eV and angstrom
IN_EV = ["--energy-unit", "eV", "--length-unit", "angstrom"]


def tempered_hills():
    centres, heights = np.random.default_rng(1).normal(6, 0.6, (120, 1)), np.zeros(120)
    for k in range(120):
        bias = gaussian_sum(centres[k : k + 1], centres, SIGMA, heights, 1e9)[0]
        heights[k] = 0.008 * np.exp(-bias / (KT * (FACTOR - 1)))
    return centres, heights


CENTRES, HEIGHTS = tempered_hills()


def exact(points):
    return gaussian_sum(np.reshape(points, (-1, 1)), CENTRES, SIGMA, HEIGHTS, 1e9)


def compress(*flags, energy=1.0, settings="", factor=FACTOR):
    stored = HEIGHTS * energy * (factor / (factor - 1) if factor > 1 else 1)
    rows = [f"{k} {CENTRES[k, 0]} {SIGMA} {h} {factor}\n" for k, h in enumerate(stored)]
    Path("HILLS").write_text(HEADER + settings + "".join(rows))
    return main(["compress", "HILLS", "--out", "plumed", *flags])


def test_named_units_give_the_true_free_energy_in_python_and_on_the_command_line(capfd):
    assert compress(*IN_EV) == 0
    told = capfd.readouterr().err
    assert told.startswith("read energies in eV and lengths in angstrom, at 300 K")
    assert main(["pmf", "plumed", "--cv", "d", "--bins", "200"]) == 0
    d, printed, _ = np.loadtxt(capfd.readouterr().out.splitlines()).T
    expected = -exact(d) * FACTOR / (FACTOR - 1) / KT
    assert np.ptp(printed - expected) < 0.01
    ensemble = reweight("plumed")
    np.testing.assert_allclose(ensemble.pmf("d", bins=200).free_energy, printed, atol=1e-4)
    fine = np.linspace(5, 7, 2001)
    shares = np.exp(exact(fine) * FACTOR / (FACTOR - 1) / KT)
    difference, _ = ensemble.free_energy_difference({"d": (5, 5.5)}, {"d": (6, 7)})
    assert difference == pytest.approx(np.log(shares[:500].sum() / shares[1000:].sum()), abs=0.02)
    assert main(["report", "plumed"]) == 0
    assert "read from the bias" in Path("plumed/report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "options", "message"),
    [
        ([], {}, "as they would at 300 K in eV, but are read at 300 K in kJ/mol"),
        ([], {"energy": EV / 4.184}, "at 300 K in kcal/mol"),
        ([], {"energy": EV * 1.5}, "at 450 K in kJ/mol"),
        ([], {"factor": -1}, "is 0.0032 kT, which is unusual"),
        (IN_EV, {"energy": EV, "factor": -1}, "is 30 kT, which is unusual"),
        ([], {"energy": EV}, None),
    ],
)
def test_heights_that_do_not_fit_the_unit_are_told(capfd, flags, options, message):
    assert compress(*flags, **options) == 0
    told = capfd.readouterr().err
    assert ("kJ/mol (assumed" in told) == (not flags)
    assert message in told if message else "warning" not in told


@pytest.mark.parametrize("route", ["folder", "plain numbers", "lengths"])
def test_lammps_gets_the_bias_in_its_own_units(capfd, route):
    assert compress(*IN_EV, *["--length", "d"] * (route == "lengths")) == 0
    source = ["--start-from", "plumed", "--frozen"]
    if route != "folder":
        assert main(["export", "plumed", "--output", "b.pt", "--preset", "plumed"]) == 0
        assert ("stays in angstrom" in capfd.readouterr().err) == (route == "plain numbers")
        source = ["--bias", "b.pt"]
    config = (
        'temperature = 300\n[[cv]]\nname = "d"\nkind = "distance"\natoms = [1, 19]\n'
        "bounds = [3, 9]\nsigma = 0.25\n[metadynamics]\nheight = 0.2\nbias_factor = 6\npace = 1\n"
    )
    run(f"{START}{FIX}run 3\n", config, *source)
    colvar = table("run/COLVAR")
    assert colvar["ttmetad.bias"].min() > 1
    np.testing.assert_allclose(colvar["ttmetad.bias"], EV * exact(10 * colvar["d"]), atol=0.01)


@pytest.mark.parametrize("flags", [[], ["--bounds", "d=3:9"]])
def test_the_bias_is_level_outside_an_interval(flags):
    assert compress(*IN_EV, *flags, settings="#! SET lower_int 5.4\n#! SET upper_int 6.9\n") == 0
    points = np.linspace(2, 10, 401)
    found = load("plumed").bias(torch.tensor(points)[:, None])
    np.testing.assert_allclose(found, exact(points.clip(5.4, 6.9)), atol=0.02 * KT)


@pytest.mark.parametrize(
    ("flags", "settings", "message"),
    [
        ([], "#! SET action OPES_METAD_kernels\n", "found a file of OPES"),
        ([], "#! SET action OPES_METAD_EXPLORE_state\n", "found a file of OPES"),
        ([], "#! FIELDS time d sigma_d height logweight\n", "found a file of OPES"),
        ([], "#! FIELDS d metad.bias der_d\n", "expected the FIELDS of a HILLS file"),
        ([], "#! SET lower_int 7\n#! SET upper_int 5\n", "INTERVAL: expected a rising pair"),
        (["--energy-unit", "kcal"], "", "did you mean 'kcal/mol'"),
        (["--length", "dd"], "", "did you mean 'd'"),
    ],
)
def test_other_files_and_unknown_names_are_refused(capfd, flags, settings, message):
    assert compress(*flags, settings=settings) == 1
    assert message in capfd.readouterr().err
    assert not Path("plumed").exists()


def test_the_parser_imports_nothing_heavy():
    code = (
        "import sys; from torch_ttmetad.cli.main import build_parser; build_parser()\n"
        "sys.exit(bool({'torch', 'numpy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
