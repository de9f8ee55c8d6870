"""Free energies in other units, differences from the command line, and pooled runs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CIRCLE
from scipy.stats import t as student

from torch_ttmetad import InputError, Pool, TTMetadynamics, Variable, Wall, reweight, run_langevin
from torch_ttmetad.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
KT = 0.025852  # eV at 300 K
LEFT, RIGHT = {"x": (-3.0, -0.1)}, {"x": (0.1, 3.0)}
GRID = np.linspace(0.1, 3.0, 2000)
EXACT = np.log(np.exp(np.sin(GRID)).sum() / np.exp(-np.sin(GRID)).sum())


def sample(out, seed, kT=KT, steps=300, tilt=1.0, **options):
    cvs, options = [Variable("x", CIRCLE, True, quantity="angle")], {"energy_unit": "eV"} | options
    metad = TTMetadynamics(cvs, 0.4, 0.02 * kT, 3, kT, **options)
    start = torch.linspace(-3, 3, 100, dtype=torch.float64)[:, None]
    run = {"steps": steps, "timestep": 0.3, "pace": 50, "stride": 5, "mass": kT, "seed": seed}
    run_langevin(metad, lambda x: tilt * kT * torch.sin(x[:, 0]), start, out, **run)
    return str(out)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return [sample(folder / str(seed), seed) for seed in range(3)]


def printed(capfd, *words):
    assert main(list(words)) == 0
    lines = capfd.readouterr().out.splitlines()
    return lines[0], np.loadtxt(lines)


@pytest.mark.parametrize(
    ("unit", "size"), [("eV", KT), ("KJ/mol", 2.49434), ("kcal/mol", 0.596161)]
)
def test_free_energies_come_in_the_unit_asked_for(runs, capfd, unit, size):
    in_kt = reweight(runs[0]).pmf("x")
    header, rows = printed(
        capfd, "pmf", runs[0], "--cv", "x", "--energy-unit", unit, "--plot", "a.svg"
    )
    assert f"error in {unit.replace('KJ', 'kJ')};" in header
    np.testing.assert_allclose(rows[:, 1:].T / size, [in_kt.free_energy, in_kt.error], atol=2e-4)
    found = reweight(runs[0]).free_energy_difference(LEFT, RIGHT, energy_unit=unit)
    assert found[0] == pytest.approx(EXACT * size, abs=3 * found[1])
    assert found[1] < 0.15 * size


def test_the_command_gives_the_difference_of_one_run_and_of_several(runs, capfd):
    regions = ["--from", "x=-3:-0.1", "--to", "x=0.1:3", "--energy-unit", "eV"]
    for paths, source in ((runs[:1], reweight(runs[0])), (runs, Pool(runs))):
        value, error = printed(capfd, "difference", *paths, *regions)[1]
        assert [value / KT, error / KT] == pytest.approx(
            source.free_energy_difference(LEFT, RIGHT), rel=0.01
        )
        assert value / KT == pytest.approx(EXACT, abs=0.2)


def test_pooled_errors_are_the_spread_of_the_runs(runs, capfd):
    each = [reweight(run).free_energy_difference(LEFT, RIGHT)[0] for run in runs]
    value, error = Pool(runs).free_energy_difference(LEFT, RIGHT)
    assert value == pytest.approx(np.mean(each), abs=0.01)
    expected = np.std(each, ddof=1) / 3**0.5 * student.ppf(0.97725, 2) / 2
    assert error == pytest.approx(expected, rel=0.05)
    header, rows = printed(capfd, "pmf", *runs, "--cv", "x", "--bins", "12")
    assert "3 runs pooled" in header
    assert np.std(rows[:, 1] - np.sin(rows[:, 0])) < 0.08
    assert Pool(runs).warnings() == []


def test_runs_in_other_energy_units_pool_and_those_that_disagree_are_told(runs):
    other = sample("other", 5, kT=2.49434, tilt=-1.5, energy_unit="kJ/mol")
    assert Pool([runs[0], other]).warnings()[-1].startswith("the runs disagree: x")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (None, "have the same frames"),
        ({"kT": 2 * KT}, "temperature was 300 and is now 600"),
        ({"walls": [Wall("x", 1.0, -1, 1)]}, "number of walls was 0 and is now 1"),
    ],
)
def test_copies_and_other_systems_are_not_pooled(runs, change, message):
    other = (
        shutil.copytree(runs[0], "other")
        if change is None
        else sample("other", 5, steps=10, **change)
    )
    with pytest.raises(InputError, match=message):
        Pool([runs[0], other])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--from x=0:1 --to y=1:2", "no CV named 'y'"),
        ("--from 0:1 --to x=1:2", "--from: expected NAME=LOW:HIGH"),
        ("--from x=0:1 --to x=1:2 --to x=2:pi", "given twice"),
        ("--from x=0:1 --to x=1:2 --energy-unit kcal", "did you mean 'kcal/mol'"),
    ],
)
def test_bad_flags_of_a_difference(runs, capfd, flags, message):
    assert main(["difference", runs[0], *flags.split()]) == 1
    assert message in capfd.readouterr().err


def test_unnamed_units_give_only_kt_and_the_report_states_the_settings(runs):
    with pytest.raises(InputError, match=r"unnamed.*expected kT"):
        reweight(sample("unnamed", 0, steps=10, energy_unit=None)).pmf("x", energy_unit="eV")
    assert main(["report", runs[0]]) == 0
    page = Path(runs[0], "report.html").read_text()
    for fact in ("300 K (kT = 0.02585 eV)", "a hill every 50 steps", "(0.02 kT)", "<td>0.4</td>"):
        assert fact in page
