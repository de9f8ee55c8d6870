"""Heights, smoothing, bounds, the parallel bias, and the record of compressions."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import CIRCLE, angles, finite_difference, gaussian_sum, plain, random

from torch_ttmetad import (
    Dihedral,
    Distance,
    InputError,
    MetadynamicsWarning,
    ParallelBias,
    Sketch,
    TTMetadynamics,
    Variable,
    Wall,
)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("sigma", [0.3, 1.5])
def test_pending_and_compressed_hills_are_wrapped_gaussians(count, sigma):
    metad, centres = plain(count, sigma), 3 * random(20, count)
    points = centres + 0.2 * random(20, count, seed=1) + 2 * math.pi
    exact = gaussian_sum(points, centres, sigma)
    metad.deposit(centres)
    np.testing.assert_allclose(metad.bias(points), exact, rtol=1e-6)
    metad.compress()
    assert (metad.n_pending, metad.n_hills) == (0, 20)
    np.testing.assert_allclose(metad.bias(points), exact, rtol=2e-3)


def test_rows_are_tempered_by_the_bias_before_the_call():
    metad = TTMetadynamics(angles(2), 0.3, 1.2, 5, 2.0)
    point = torch.tensor([0.1, 0.2], dtype=torch.float64)
    metad.deposit(point.repeat(3, 1))
    assert metad.bias(point).item() == pytest.approx(3.6)
    metad.deposit(point)
    assert metad.bias(point).item() == pytest.approx(3.6 + 1.2 * math.exp(-3.6 / (2.0 * 4)))


def test_a_negative_bias_cannot_raise_a_hill():
    metad = TTMetadynamics(angles(1), 0.3, 1.0, 2, 1.0)
    metad.bias.joint.tensor_train.coefficients()[0][0, 0, 0] = -800.0
    metad.deposit(torch.zeros(1))
    assert metad.bias(torch.zeros(1)).item() == pytest.approx(-799.0)


def test_smoothing_acts_on_both_parts_and_never_compounds():
    metad, centres = plain(2, 0.3, smoothing=[0.2, 0.1]), random(12, 2)
    wide = np.hypot(0.3, [0.2, 0.1])
    for part in centres[:10].split(1):
        metad.deposit(part)
        metad.compress()
    metad.deposit(centres[10:])
    exact = gaussian_sum(centres, centres, wide) * (0.3 / wide).prod()
    np.testing.assert_allclose(metad.bias(centres), exact, rtol=2e-3)


def test_periodic_and_bounded_cvs_mix_and_bounded_ends_do_not_meet():
    cvs = [Variable("angle", CIRCLE, periodic=True), Variable("length", (2.0, 12.0))]
    metad = TTMetadynamics(cvs, [0.4, 0.2], 1.0, math.inf, 1.0)
    assert metad.basis_size[0] < metad.basis_size[1]
    centres = torch.tensor([[3.1, 2.0], [0.0, 12.0], [1.0, 7.0]], dtype=torch.float64)
    points = torch.cartesian_prod(torch.tensor([-3.1, 0, 1]), torch.tensor([2.0, 7, 12])).double()
    metad.deposit(centres)
    exact = gaussian_sum(points, centres, np.array([0.4, 0.2]), periods=[2 * math.pi, 1e9])
    for _ in ("pending", "compressed"):
        np.testing.assert_allclose(metad.bias(points), exact, atol=2e-4)
        metad.compress()


def test_leaving_the_bounds_warns_and_the_force_stays_continuous():
    metad = TTMetadynamics([Variable("d", (0.0, 1.0))], 0.1, 1.0, 8, 1.0)
    with pytest.warns(MetadynamicsWarning, match=r"'d' reached 1\.3, outside its bounds"):
        metad.deposit(torch.tensor([[0.92], [1.3]]))
    metad.compress()
    x = torch.linspace(0.5, 40, 400_000, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(metad.bias(x[:, None]).sum(), x)
    assert slope.abs().max() > 5
    assert slope.diff().abs().max() < 0.02
    assert slope[x > 3].abs().max() < 1e-6


def test_deposit_compresses_when_due():
    metad = plain(2, sketch=Sketch(every=10))
    for point in random(25, 2):
        metad.deposit(point)
    assert [record.hills for record in metad.compressions] == [10, 20]
    assert metad.n_pending == 5


def test_the_jump_at_a_compression_is_the_recorded_error():
    metad, centres = plain(5, sketch=Sketch(max_rank=6)), random(150, 5)
    metad.deposit(centres)
    before = metad.bias(centres)
    with pytest.warns(MetadynamicsWarning, match="rank cap of 6 binds.*max_rank"):
        record = metad.compress()
    jump = metad.bias(centres) - before
    assert record.capped
    assert record.max_error == pytest.approx(jump.abs().max().item())
    assert record.rms_error == pytest.approx(jump.square().mean().sqrt().item())
    assert metad.compressions == [record]


def test_damage_to_old_basins_is_seen_and_names_the_tolerance():
    metad = plain(3, sketch=Sketch(tolerance=1e-2, every=10**5))
    metad.deposit(torch.full((3, 3), 2.0))
    with warnings.catch_warnings(action="error"):
        metad.compress()
    metad.deposit(torch.full((500, 3), -1.0))
    with pytest.warns(MetadynamicsWarning, match="lower the sketch's tolerance"):
        assert metad.compress().max_error == pytest.approx(3, rel=0.01)


def test_the_parallel_bias_follows_pfaendtner_and_bonomi():
    settings = ParallelBias(height=0.7, bias_factor=4, sigma=[0.3, 0.5, 0.2])
    metad = TTMetadynamics(angles(3), 0.4, 0.0, 9, 1.5, parallel_bias=settings)
    centres, heights = 0.4 * random(30, 3).numpy(), np.zeros((0, 3))

    def each(point):
        done = centres[: len(heights)]
        widths = enumerate(settings.sigma)
        return np.array(
            [gaussian_sum([[point[k]]], done[:, [k]], s, heights[:, k])[0] for k, s in widths]
        )

    for centre in centres:
        shares = np.exp(-each(centre) / 1.5)
        heights = np.vstack([heights, 0.7 * np.exp(-each(centre) / 4.5) * shares / shares.sum()])
        metad.deposit(torch.tensor(centre))
    exact = [-1.5 * np.log(np.exp(-each(point) / 1.5).mean()) for point in centres]
    np.testing.assert_allclose(metad.bias(torch.tensor(centres)), exact, atol=5e-4)
    assert metad.n_hills == 0


def test_forces_equal_finite_differences():
    cvs = [Dihedral("a", (0, 1, 2, 3)), Distance("b", (1, 4), (0, 9))]
    walls = [Wall("b", 3.0, upper=0.5), Wall("c", 2.0, lower=8.0), Wall("a", 1.0, 2.9, 3.3)]
    metad = TTMetadynamics(
        cvs, 0.4, 1, 8, 1, parallel_bias=True, walls=walls, logged=[Distance("c", (0, 5))]
    )
    positions = random(6, 3)
    for seed in (1, 2):
        metad.compress()
        metad.deposit(metad.cvs(positions + 0.2 * random(20, 6, 3, seed=seed)))
    (a, b), c = metad.cvs(positions).tolist(), metad.logged(positions).item()
    past = abs((a - 3.1 + math.pi) % (2 * math.pi) - math.pi) - 0.2
    on_walls = 3 * (b - 0.5) ** 2 + 2 * (8 - c) ** 2 + past**2
    assert (metad(positions) - metad.bias(metad.cvs(positions))).item() == pytest.approx(on_walls)
    expected = finite_difference(lambda x: metad(torch.tensor(x)).item(), positions)
    np.testing.assert_allclose(torch.func.grad(metad)(positions), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bias_factor": 1}, "bias_factor: expected a number above 1"),
        ({"bias_factor": math.nan}, "bias_factor: expected a number"),
        ({"sigma": 15}, "looks like degrees"),
        ({"sigma": 0}, "sigma: expected a finite number above 0"),
        ({"sigma": [0.1, 0.2]}, "expected one value, or 1"),
        ({"sigma": 1e-9}, "the limit is 1025"),
        ({"height": -1}, "height"),
        ({"height": 0}, "height"),
        ({"kT": math.inf}, "kT"),
        ({"basis_size": 10**9}, "the limit is 1025"),
        ({"basis_size": 30}, "odd"),
        ({"energy_unit": "kcal"}, "did you mean 'kcal/mol'"),
        ({"cvs": angles(129)}, "the limit is 128"),
        ({"cvs": []}, "1 or more"),
        ({"cvs": angles(1) * 2}, "2 CVs are named 'x0'"),
        ({"cvs": [Distance("d", (0, 1))]}, "needs bounds"),
        ({"cvs": [len]}, "TorchCV"),
        ({"cvs": angles(99), "sigma": 0.01, "sketch": Sketch(max_rank=400)}, "limit is 50,000,000"),
        ({"walls": [Wall("phj", 1, 0, 1)]}, "did you mean 'phi'"),
        ({"walls": [Wall("phi", 1, upper=1)]}, "both lower and upper"),
    ],
)
def test_bad_settings_are_refused(change, message):
    good = {
        "cvs": [Dihedral("phi", range(4))],
        "sigma": 0.3,
        "height": 1,
        "bias_factor": 8,
        "kT": 1,
    }
    with pytest.raises(InputError, match=message):
        TTMetadynamics(**good | change)


def test_a_nan_deposits_nothing():
    metad = plain(2)
    with pytest.raises(InputError, match="NaN"):
        metad.deposit(torch.tensor([[0.0, 0.0], [math.nan, 0.0]]))
    assert metad.n_hills == 0


def test_a_basis_that_is_too_small_warns():
    with pytest.warns(MetadynamicsWarning, match="ring"):
        plain(1, 0.05, basis_size=31)
