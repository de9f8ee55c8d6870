"""Coordination numbers and bond orders, on both evaluators, against sums over every image."""

import json
import pickle
import warnings

import neighbour_sums as sums
import numpy as np
import pytest
import torch
from ase.build import bulk

from torch_ttmetad import (
    Coordination,
    InputError,
    MetadynamicsWarning,
    Steinhardt,
    TTMetadynamics,
    export,
)
from torch_ttmetad.checks.cvs import check_at_start
from torch_ttmetad.cvs.collection import describe, rebuild
from torch_ttmetad.forces.evaluator import VOIGT, Evaluator

WIDE = (-1e4, 1e4)


class Kernel:
    """One CV, compiled, with a slope of the energy that is known."""

    def __init__(self, cv):
        self.metad = TTMetadynamics([cv], 2000.0, 1e3, 8, 1e3)
        self.metad.deposit(torch.tensor([-2000.0], dtype=torch.float64))
        self.evaluator = Evaluator(self.metad)
        assert self.evaluator.kernel_address

    def __call__(self, x, cell):
        evaluator = self.evaluator
        evaluator.positions[:], evaluator.box[:] = x[evaluator.atoms], cell
        evaluator.evaluate()
        return evaluator.values[0]

    def assert_gradients_are_autograds(self, x, cell):
        x, strain = torch.tensor(x, requires_grad=True), torch.eye(3).double().requires_grad_()
        self.metad(x @ strain, torch.tensor(cell) @ strain).backward()
        forces, virial = -x.grad[self.evaluator.atoms].numpy(), -strain.grad.numpy()[VOIGT]
        for found, expected in ((self.evaluator.forces, forces), (self.evaluator.virial, virial)):
            np.testing.assert_allclose(found, expected, atol=1e-9 + 1e-4 * abs(expected).max())


def both(cv, x, cell):
    return [cv(torch.tensor(x), torch.tensor(cell)).item(), Kernel(cv)(x, cell)]


def random_case(seed):
    """A CV, its value by brute force, atoms, and a cell: small or large, tilted, partly open."""
    rng = np.random.default_rng(seed)
    count, size = [(1, 1.5), (5, 2.5), (20, 5), (60, 10)][seed % 4]
    cell = size * (np.eye(3) + rng.uniform(-0.25, 0.25, (3, 3)) * (seed % 5 > 0))
    x = rng.uniform(0, 1, (count, 3)) @ cell
    cell[1] += rng.integers(-2, 3) * cell[0] * (seed % 5 > 0)
    cell[rng.random(3) < 0.25] = 0
    atoms, others = list(range(count)), None
    if seed % 3 == 0:  # two groups that overlap
        atoms, others = (rng.permutation(count)[: count // 2 + 1].tolist() for _ in range(2))
    if seed % 7 < 4:
        n, m = [(6, 12), (8, 14), (3, 6), (5, 12), (9, 15), (2, 3)][seed // 2 % 6]
        options = {"power": n, "denominator_power": m, "mean": seed % 7 == 1}
        cv = Coordination("s", atoms, others, r0=2.0, cutoff=3.0, bounds=WIDE, **options)
        arguments = (atoms, others, 2.0, 3.0, n, m, options["mean"])
        return cv, lambda *state: sums.coordination(*state, *arguments), x, cell
    degree, average = [4, 6, 2, 12, 6][seed % 5], "bonds" if seed % 7 == 5 else "atoms"
    options = {"degree": degree, "inner_cutoff": 2.0, "average": average}
    cv = Steinhardt("s", atoms, others, cutoff=3.0, bounds=WIDE, **options)
    arguments = (atoms, others, degree, 2.0, 3.0, average)
    return cv, lambda *state: sums.steinhardt(*state, *arguments), x, cell


@pytest.mark.parametrize("seed", range(28))
def test_no_pair_is_missed_as_atoms_move_and_the_cell_changes(seed):
    cv, expected, x, cell = random_case(seed)
    kernel, rng = Kernel(cv), np.random.default_rng(seed)
    flow, velocities = np.eye(3) + rng.normal(0, 0.008, (3, 3)), rng.normal(0.05, 0.03, x.shape)
    for step in range(16):
        if seed % 2:  # the cell alone must be able to outdate the list
            x = x + velocities
        x, cell = x @ flow, cell @ flow
        if step == 5 and cell[:2].any(1).all():  # as when LAMMPS flips a tilted box
            cell[1] -= cell[0]
        if step == 13:
            cell[0] = 0
        images = x + rng.integers(-3, 4, x.shape) @ cell
        assert kernel(images, cell) == pytest.approx(expected(x, cell), abs=1e-8), step
        if step % 5 == 2:
            value = cv(torch.tensor(images), torch.tensor(cell)).item()
            assert value == pytest.approx(expected(x, cell), abs=1e-8)
            kernel.assert_gradients_are_autograds(images, cell)


def test_a_list_outlasts_wrapping_drift_and_a_barostat():
    crystal = bulk("Cu", "fcc", 3.6) * 5  # its reduced basis has many ties
    x, cell, rng = crystal.positions, crystal.cell.array, np.random.default_rng(0)
    kernel = Kernel(Coordination("c", range(125), r0=3.0, cutoff=4.0, bounds=WIDE))
    for step in range(30):
        strain = np.eye(3) + rng.normal(0, 0.003, (3, 3))
        moved = x + rng.normal(0, 0.02, x.shape) + 0.1 * step + rng.integers(-1, 2, x.shape) @ cell
        kernel(moved @ strain, cell @ strain)
    assert kernel.evaluator._cvs._owners[0].pairs.record["builds"] == 1


@pytest.mark.parametrize("seed", [1, 2, 4, 6])
def test_each_frame_of_a_batch_has_its_own_cell_also_in_torchscript(seed):
    cv, expected, x, cell = random_case(seed)
    frames = [(x * scale, cell * scale * (scale < 1.2)) for scale in (0.8, 1.0, 1.3)]
    batch, cells = (torch.tensor(np.array(part)) for part in zip(*frames, strict=True))
    values = [expected(*frame) for frame in frames]
    for module in (cv, torch.jit.script(cv), *rebuild(json.loads(json.dumps(describe([cv]))))):
        assert module(batch, cells).flatten().tolist() == pytest.approx(values, abs=1e-8)
    assert cv(batch[:0], cells[0]).shape == (0, 1)


@pytest.mark.parametrize("seed", [1, 6])
def test_an_exported_bias_searches_for_pairs_by_itself(seed):
    cv, _, x, cell = random_case(seed)
    kernel = Kernel(cv)
    kernel(x, cell)
    export(kernel.metad, "bias.pt", input="positions")
    frozen, positions = torch.jit.freeze(torch.jit.load("bias.pt").eval()), torch.tensor(x)
    frozen(positions.requires_grad_(), torch.tensor(cell)).backward()
    np.testing.assert_allclose(
        -positions.grad[kernel.evaluator.atoms], kernel.evaluator.forces, atol=1e-5
    )
    assert positions.grad.abs().max() > 1e-3
    with pytest.raises(InputError, match=r"CV 's' has a cutoff.*as a \.pt file"):
        export(kernel.metad, "bias.pt2", input="positions")


def test_a_crystal_has_one_value_from_one_atom_to_forty_thousand():
    """Every pair of the largest would take 40 GB. The atom far away must not coarsen the bins."""
    values = []
    for repeats in (1, 2, 34):
        crystal = bulk("Cu", "fcc", 3.6) * repeats
        cv = Coordination("c", range(len(crystal)), r0=2.6, cutoff=2.9, mean=True, bounds=WIDE)
        values += both(cv, crystal.positions, crystal.cell.array)
    near, far = (1 / (1 + (r / 2.6) ** 6) for r in (3.6 / 2**0.5, 2.9))
    assert values == pytest.approx([12 * (near - far) / (1 - far)] * 6)
    crystal.positions[0] = 1e9
    in_torch, compiled = both(cv, crystal.positions, np.zeros((3, 3)))
    assert compiled == pytest.approx(in_torch)
    assert 0.9 * values[0] < compiled < values[0]


@pytest.mark.parametrize(("n", "m"), [(6, 12), (6, 10), (5, 12), (3, 9), (24, 47)])
def test_the_switching_function_is_smooth_at_r0_at_zero_and_far_away(n, m):
    cv = Coordination("c", [0, 1], r0=2.0, power=n, denominator_power=m, bounds=WIDE)
    kernel, no_cell = Kernel(cv), np.zeros((3, 3))
    at_r0 = (n / m, n * (n - m) / (4 * m))  # by l'Hopital's rule
    for r, expected in ((2.0, at_r0), (2 + 1e-12, at_r0), (0.0, (1, 0)), (1e4, (0, 0))):
        x = np.array([[0, 0, 0], [r, 0, 0]])
        for dtype in (torch.float32, torch.float64)[r > 100 and m == 2 * n :]:
            slopes, value = torch.func.grad_and_value(lambda x: cv(x)[0])(torch.tensor(x).to(dtype))
            assert (value.item(), slopes[1, 0].item()) == pytest.approx(expected, abs=1e-5)
        assert kernel(x, no_cell) == pytest.approx(expected[0], abs=1e-9)
        kernel.assert_gradients_are_autograds(x, no_cell)


@pytest.mark.parametrize("kind", [Coordination, Steinhardt])
def test_the_value_is_continuous_as_the_last_neighbour_leaves(kind):
    cv = kind("s", [0, 1], cutoff=3.0, bounds=WIDE, **({"r0": 2.5} if kind is Coordination else {}))
    for r, least, most in ((2.9, 0.01, 0.5), (3 - 1e-6, 1e-13, 1e-5), (3 + 1e-6, 0, 1e-11)):
        for value in both(cv, np.array([[0, 0, 0], [0, 0, r]]), np.zeros((3, 3))):
            assert least <= value <= most


@pytest.mark.parametrize("average", ["atoms", "bonds"])
@pytest.mark.parametrize(
    ("crystal", "cutoff", "q4", "q6"),
    [
        (bulk("Cu", "fcc", 2**0.5), 1.3, 0.19094, 0.57452),
        (bulk("Mg", "hcp", 1.0, c=(8 / 3) ** 0.5), 1.3, 0.09722, 0.48476),
        (bulk("Fe", "bcc", 1.0), 1.3, 0.03637, 0.51069),  # 14 neighbours
        (bulk("Po", "sc", 1.0), 1.3, 0.76376, 0.35355),
    ],
)
def test_the_bond_order_of_perfect_crystals(crystal, cutoff, q4, q6, average):
    crystal = crystal * 2
    crystal.rotate(37, (1, 2, 3), rotate_cell=True)
    for degree, expected in ((4, q4), (6, q6)):
        options = {"cutoff": cutoff, "degree": degree, "average": average, "bounds": WIDE}
        cv = Steinhardt("q", range(len(crystal)), **options)
        found = both(cv, crystal.positions, crystal.cell.array)
        assert found == pytest.approx([expected] * 2, abs=1e-5)


@pytest.mark.parametrize("seed", [2, 6])
def test_a_position_that_is_not_finite_gives_no_value_and_leaves_no_trace(seed):
    cv, expected, x, cell = random_case(seed)
    kernel = Kernel(cv)
    for bad in (np.nan, np.inf):
        assert kernel(x, cell) == pytest.approx(expected(x, cell))
        spoilt = x.copy()
        spoilt[0, 0] = bad
        assert np.isnan(kernel(spoilt, cell))
        assert cv(torch.tensor(spoilt), torch.tensor(cell)).isnan()


def test_a_cell_that_collapses_stops_the_run_instead_of_filling_the_memory():
    cv, x = Coordination("c", range(3), r0=2.0, cutoff=3.0, bounds=WIDE), np.eye(3)
    kernel = Kernel(cv)
    assert kernel(x, 5 * np.eye(3)) > 0
    assert np.isnan(kernel(x, 1e-4 * np.eye(3)))
    with pytest.raises(ValueError, match="cutoff: expected at most"):
        cv(torch.tensor(x), 1e-9 * torch.eye(3))
    with pytest.raises(InputError, match=r"CV 'c': cutoff: 3 takes in about .* check its unit"):
        check_at_start([cv], x, 0.01 * np.eye(3))


@pytest.mark.parametrize(
    ("edges", "cutoff", "warns"),
    [
        ((7, 7, 7), None, True),
        ((0, 30, 7), None, True),
        ((0, 30, 30), None, False),
        ((7,) * 3, 6, False),
    ],
)
def test_a_cell_too_small_for_nearest_images_is_warned_of(edges, cutoff, warns):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", MetadynamicsWarning)
        check_at_start(
            [Coordination("c", range(3), r0=3.6, cutoff=cutoff)], np.eye(3), np.diag(edges)
        )
    assert ["give a cutoff" in str(warning.message) for warning in seen] == [True] * warns


def test_the_limit_without_a_cutoff_counts_each_pair_once():
    assert Coordination("c", range(4472), r0=1).split == 4472
    with pytest.raises(InputError, match=r"found 10,001,628 pairs.*give a cutoff"):
        Coordination("c", range(4473), r0=1)


def test_a_module_pickled_before_there_were_cutoffs_measures_as_it_did():
    cv, x = Coordination("c", range(3), r0=1.0, power=4, bounds=WIDE), np.eye(3)
    for name in ("cutoff", "mean", "denominator_power", "switch_at_cutoff"):
        delattr(cv, name)
    cv.atom_indices = cv.atom_indices.repeat(2)
    old = pickle.loads(pickle.dumps(cv))
    assert both(old, x, np.zeros((3, 3))) == pytest.approx([3 / 5] * 2)
    assert torch.jit.script(old)(torch.tensor(x)).item() == pytest.approx(3 / 5)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (Coordination, {"r0": 3, "cutoff": 2}, "cutoff: expected r0 = 3 or more, found 2"),
        (Coordination, {"r0": 3, "cutoff": np.inf}, "cutoff: expected a finite number"),
        (Coordination, {"r0": 3, "denominator_power": 6}, "denominator_power: expected 7 or more"),
        (Coordination, {"r0": 3, "mean": "yes"}, "mean: expected true or false"),
        (Steinhardt, {"cutoff": None}, "cutoff: expected a number"),
        (Steinhardt, {"cutoff": 3, "degree": 3}, "degree: expected an even number"),
        (Steinhardt, {"cutoff": 3, "inner_cutoff": 3}, "inner_cutoff: expected less than"),
        (Steinhardt, {"cutoff": 3, "average": "atom"}, "did you mean 'atoms'"),
    ],
)
def test_bad_definitions_are_refused(kind, options, message):
    with pytest.raises(InputError, match=message):
        kind("s", range(4), **options)
