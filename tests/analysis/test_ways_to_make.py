"""Each way to make an Ensemble or a Pool is honoured by each of its methods."""

import math

import MDAnalysis
import numpy as np
import pytest
import torch
from helpers import CIRCLE
from two_atoms import Ase, pushing_bias

from torch_ttmetad import (
    InputError,
    MetadynamicsWarning,
    Pool,
    TTMetadynamics,
    Variable,
    Wall,
    reweight,
    run_langevin,
)
from torch_ttmetad.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")


def sample(out, seed, order="ax", circle=CIRCLE, line=(-4, 4), logged=False, kT=2.49434, **options):
    """U = sin(a) + x^2 / 2 in kT, with walls that are seldom met."""
    cvs = {"a": Variable("a", circle, True), "x": Variable("x", line)}
    cvs = [cvs[name] for name in order]
    walls = {"a": Wall("x", kT, upper=3), "x": Wall("x", kT, lower=-3)}
    options = {"energy_unit": "kJ/mol", "walls": [walls[name] for name in order]} | options
    metad = TTMetadynamics(
        cvs[: 2 - logged], 0.5, 0.01 * kT, 3, kT, logged=cvs[2 - logged :], **options
    )

    def potential(s):
        return kT * (s[:, order.index("a")].sin() + s[:, order.index("x")] ** 2 / 2)

    run = {"steps": 200, "timestep": 0.4, "pace": 50, "stride": 2, "mass": kT, "seed": seed}
    run_langevin(metad, potential, torch.zeros(150, 2).double(), out, **run)
    return out


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return sample(tmp_path_factory.mktemp("first") / "run", 0)


@pytest.mark.parametrize(
    "change",
    [
        {"order": "xa"},
        {"circle": (0, 2 * math.pi)},
        {"line": (-5, 3.5)},
        {"line": None, "logged": True},
        {"kT": 0.025852, "energy_unit": "eV"},
    ],
    ids=str,
)
def test_runs_that_differ_as_the_manual_allows_pool_to_the_exact_answer(first, change):
    other = sample("other", 1, **change)
    for pool in (Pool([first, other]), Pool([other, first])):
        for name, exact in (("a", np.sin), ("x", lambda x: x**2 / 2)):
            pmf = pool.pmf(name, bins=20)
            low = pmf.free_energy < 2.5
            assert np.std((pmf.free_energy - exact(pmf.centres[0]))[low]) < 0.12
            assert pmf.axes[0].lower < pmf.centres[0][0] < pmf.centres[0][-1] < pmf.axes[0].upper
        found = pool.free_energy_difference({"a": (-2, -1)}, {"a": (1, 2)}, energy_unit="kJ/mol")
        assert found[0] / 2.49434 == pytest.approx(1.92, abs=0.2)
        assert not [text for text in pool.warnings() if "runs disagree" in text]


def test_runs_with_other_periods_are_not_pooled(first):
    with pytest.raises(InputError, match=r"periods a was 6\.283 and is now 12\.57"):
        Pool([first, sample("other", 1, circle=(0, 4 * math.pi))])


def test_the_walkers_that_a_subset_lacks_do_not_disagree(first):
    ensemble = reweight(first)
    found = ensemble.subset(ensemble.walker % 2 == 1).warnings()
    assert not [text for text in found if "walkers disagree: a" in text]


def test_rows_and_times_that_leave_no_sound_ensemble(first):
    ensemble = reweight(first)
    for rows in (slice(0), 3, np.ones(5, dtype=bool), [10**7], "a"):
        with pytest.raises(InputError, match="rows: expected"):
            ensemble.subset(rows)
    with pytest.warns(MetadynamicsWarning, match="rising"):
        ensemble.subset(slice(None, None, -1))
    for until in (-1, -math.inf, math.nan):
        with pytest.raises(InputError, match="until: "):
            reweight(first, until=until)


def test_a_trajectory_has_weight_only_where_the_ensemble_has_frames():
    engine = Ase(pushing_bias())
    frames = []
    engine.dynamics.attach(lambda: frames.append(engine.atoms.positions.copy()), 5)
    with engine.record("run", pace=10):
        engine.run(200)
    universe = MDAnalysis.Universe.empty(2, trajectory=True)
    universe.load_new(np.array(frames), order="fac", dimensions=[10, 10, 10, 90, 90, 90])
    whole = reweight("run", discard=0)
    parts = [slice(8), slice(5, 9), slice(None, None, 3), whole.values[:, 0] > 3.1, [2, 7]]
    ensembles = [*map(whole.subset, parts), whole.subset(slice(4, None)).subset(slice(3))]
    for ensemble in [*ensembles, reweight("run", until=0.205)]:
        weights = ensemble.weigh_trajectory(universe, every=5).weights
        on_rows, rows = weights[::2], np.round(ensemble.time / 0.02).astype(int)
        assert np.flatnonzero(on_rows).tolist() == rows.tolist()
        np.testing.assert_allclose(on_rows[rows] / on_rows.sum(), ensemble.weights)
        assert not weights[1::2][on_rows[:-1] == 0].any()
    assert np.flatnonzero(weights)[-1] == 20  # step 105 is past `until`


def test_a_free_energy_that_is_read_from_the_bias_refuses_a_part_of_the_frames():
    with open("HILLS", "w") as file:
        file.write("#! FIELDS time d sigma_d height biasf\n")
        file.writelines(f"{k} {k / 10} 0.2 1 10\n" for k in range(20))
    assert main(["compress", "HILLS", "--out", "run"]) == 0
    for ensemble in (reweight("run", until=9), reweight("run").subset(slice(9))):
        with pytest.raises(InputError, match="read from the final bias"):
            ensemble.pmf("d")
        with pytest.raises(InputError, match="read from the final bias"):
            ensemble.free_energy_difference({"d": (0, 0.4)}, {"d": (0.5, 1)})
