"""One contract for every kind of CV, on both evaluators."""

import copy
import json
import math

import neighbour_sums
import numpy as np
import pytest
import torch
from helpers import finite_difference, random
from hypothesis import given
from hypothesis import strategies as st
from MDAnalysis.analysis.rms import rmsd
from MDAnalysis.lib import distances
from MDAnalysis.lib.mdamath import triclinic_box

from torch_ttmetad import (
    RMSD,
    Angle,
    Centre,
    Coordination,
    Dihedral,
    Distance,
    Gyration,
    InputError,
    Position,
    Steinhardt,
    TorchCV,
    TTMetadynamics,
)
from torch_ttmetad.cvs.cell import CellEdge, Volume
from torch_ttmetad.cvs.collection import CVSet, describe, rebuild
from torch_ttmetad.cvs.component import DistanceComponent
from torch_ttmetad.cvs.formula import Formula
from torch_ttmetad.cvs.registry import KINDS
from torch_ttmetad.forces.evaluator import VOIGT, Evaluator

POINTS = random(8, 3, seed=3)
X = POINTS.numpy()
REFERENCE = random(5, 3, seed=4).numpy()
MASSES = np.array([12.0, 1.0, 16.0, 14.0, 1.0])
BOX = torch.tensor([[15.0, 0, 0], [6, 14, 0], [-5, 4, 13]], dtype=torch.float64)
CENTRE = np.average(X[:5], axis=0, weights=MASSES)
INPUTS = [Distance("d1", (0, 1)), Distance("d2", (1, 6)), Dihedral("phi", (0, 3, 5, 7))]
D1, D2 = np.linalg.norm(X[[0, 6]] - X[1], axis=1)
PHI = distances.calc_dihedrals(*X[[0, 3, 5, 7]])


def product(values: torch.Tensor) -> torch.Tensor:
    return values[:, 0].square() * values[:, 1]


def spread(points: torch.Tensor) -> torch.Tensor:
    return (points[:, 0] - points[:, 2]).square().sum(-1).sqrt()


def contacts(pairs, power=6):
    return sum(1 / (1 + (np.linalg.norm(X[i] - X[j]) / 1.5) ** power) for i, j in pairs)


# Each CV with its value from MDAnalysis or from the definition.
CASES = {
    "dihedral": (Dihedral("s", (0, 3, 5, 7)), distances.calc_dihedrals(*X[[0, 3, 5, 7]])),
    "dihedral of centres": (
        Dihedral("s", ([0, 1], 3, 5, [6, 7])),
        distances.calc_dihedrals(X[:2].mean(0), X[3], X[5], X[6:].mean(0)),
    ),
    "angle": (Angle("s", (1, 4, 2)), distances.calc_angles(*X[[1, 4, 2]])),
    "distance": (
        Distance("s", (Centre(range(5), MASSES), 7), (0, 9)),
        np.linalg.norm(CENTRE - X[7]),
    ),
    "position": (Position("s", Centre(range(5), MASSES), "y", (-3, 4)), CENTRE[1]),
    "coordination": (
        Coordination("s", [0, 1], [1, 2, 3], r0=1.5, bounds=(0, 6)),
        contacts([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3)]),
    ),
    "coordination within": (
        Coordination("s", [4, 5, 6], r0=1.5, power=2, bounds=(0, 3)),
        contacts([(4, 5), (4, 6), (5, 6)], 2),
    ),
    "coordination with a cutoff": (
        Coordination("s", range(8), r0=1.5, cutoff=2.5, bounds=(0, 28)),
        neighbour_sums.coordination(X, None, range(8), None, 1.5, 2.5),
    ),
    "mean coordination with odd powers": (
        Coordination(
            "s", [0, 1], [1, 2], r0=1.5, power=3, denominator_power=7, mean=True, bounds=(0, 2)
        ),
        neighbour_sums.coordination(X, None, [0, 1], [1, 2], 1.5, 1e3, 3, 7, mean=True),
    ),
    "steinhardt": (
        Steinhardt("s", range(8), cutoff=2.5, inner_cutoff=1.0, bounds=(0, 1)),
        neighbour_sums.steinhardt(X, None, range(8), None, 6, 1.0, 2.5),
    ),
    "steinhardt of all bonds": (
        Steinhardt("s", [0, 1], range(8), cutoff=3.0, degree=4, average="bonds", bounds=(0, 1)),
        neighbour_sums.steinhardt(X, None, [0, 1], range(8), 4, 2.55, 3.0, "bonds"),
    ),
    "gyration": (
        Gyration("s", Centre(range(5), MASSES), (0, 5)),
        np.average(((X[:5] - CENTRE) ** 2).sum(1), weights=MASSES) ** 0.5,
    ),
    "rmsd": (
        RMSD("s", Centre(range(5), MASSES), REFERENCE, (0, 5)),
        rmsd(X[:5], REFERENCE, weights=MASSES, superposition=True),
    ),
    "rmsd of a mirror image": (
        RMSD("s", range(5), -X[:5], (0, 5)),
        rmsd(X[:5], -X[:5], superposition=True),
    ),
    "torch": (TorchCV("s", spread, (0, 9), atoms=[1, 2, 6]), np.linalg.norm(X[1] - X[6])),
    "distance component": (
        DistanceComponent("s", (Centre(range(5), MASSES), 7), "z", (-4, 4)),
        (X[7] - CENTRE)[2],
    ),
    "periodic distance component": (
        DistanceComponent("s", (1, 6), "y", (10, 13), periodic=True),
        (X[6, 1] - X[1, 1] - 10) % 3 + 10,
    ),
    "formula": (Formula("s", "(d1 - d2) / 2 + cos(phi)", (-4, 4)), (D1 - D2) / 2 + np.cos(PHI)),
    "periodic formula": (
        Formula("s", "2 * phi + d1", (10, 10 + math.tau), periodic=True),
        (2 * PHI + D1 - 10) % math.tau + 10,
    ),
    "torch of inputs": (
        TorchCV("s", product, (0, 20), inputs=["d2", "d1"], quantity="length", length_scale=0.1),
        D2**2 * D1 / 100,
    ),
    "volume": (Volume("s", (2700, 2760)), 15 * 14 * 13),
    "cell edge": (CellEdge("s", "c", (12, 16)), math.hypot(5, 4, 13)),
}
each_cv = pytest.mark.parametrize("cv", [cv for cv, _ in CASES.values()], ids=CASES)


def scattered(seed=0):
    """The same atoms, each in another cell."""
    return POINTS + torch.round(1.5 * random(8, 3, seed=seed)) @ BOX


def inputs_of(cv):
    return INPUTS if cv.input_names else []


def of_positions(cv):
    return copy.deepcopy(CVSet([cv], INPUTS)) if cv.input_names else cv


def unwrapped_value(cv):
    return of_positions(cv)(POINTS, BOX if isinstance(cv, Volume | CellEdge) else None)


def test_every_kind_is_under_contract():
    assert {cv.kind for cv, _ in CASES.values()} == set(KINDS) - {"variable"} | {"torch"}


@pytest.mark.parametrize(("cv", "expected"), CASES.values(), ids=CASES)
def test_value(cv, expected):
    assert unwrapped_value(cv).item() == pytest.approx(expected, abs=1e-5)
    assert cv.axes[0].lower <= expected <= cv.axes[0].upper


@each_cv
def test_wrapping_changes_nothing(cv):
    for seed in range(5):
        torch.testing.assert_close(of_positions(cv)(scattered(seed), BOX), unwrapped_value(cv))


@each_cv
def test_first_and_second_derivatives(cv):
    cv = of_positions(cv)
    inputs = (scattered().requires_grad_(), BOX.clone().requires_grad_())
    assert torch.autograd.gradcheck(cv, inputs)
    assert torch.autograd.gradgradcheck(cv, inputs, fast_mode=True)


@each_cv
def test_batches_float32_script_and_meta(cv):
    box = BOX if isinstance(cv, Volume | CellEdge) else None
    cv, batch = of_positions(cv), POINTS + 0.1 * random(2, 3, 8, 3)
    expected = torch.stack([cv(one, box) for one in batch.flatten(0, 1)]).reshape(2, 3, 1)
    torch.testing.assert_close(cv(batch, BOX), expected)
    torch.testing.assert_close(cv(batch.float(), BOX), expected.float(), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(torch.jit.script(cv)(batch, BOX), expected)
    buffers = {name: buffer.to("meta") for name, buffer in cv.named_buffers()}
    assert torch.func.functional_call(cv, buffers, (batch.to("meta"), BOX.to("meta"))).is_meta


@each_cv
def test_its_description_is_plain_data_that_builds_it_again(cv):
    (again,) = rebuild(json.loads(json.dumps(describe([cv]), allow_nan=False)))
    assert again.axes == cv.axes
    if cv.kind != "torch":
        assert unwrapped_value(again) == unwrapped_value(cv)


@each_cv
@pytest.mark.filterwarnings("ignore:.*a period that divides the cell")
def test_the_compiled_path_gives_autograd_forces_and_the_strain_derivative(cv):
    metad = TTMetadynamics([cv], 0.3, 1.0, 8, 1.0, logged=inputs_of(cv))
    metad.deposit(unwrapped_value(cv) + 0.2)
    positions = scattered()
    evaluator = Evaluator(metad)
    assert bool(evaluator.kernel_address) == (cv.kind != "torch")
    evaluator.positions[:], evaluator.box[:] = positions[evaluator.atoms], BOX
    evaluator.evaluate()
    assert evaluator.values[:1] == pytest.approx(unwrapped_value(cv).numpy(), abs=1e-10)
    assert evaluator.energy == pytest.approx(metad.bias(unwrapped_value(cv)).item(), rel=1e-5)
    gradient = torch.func.grad(metad)(positions, BOX)[evaluator.atoms]
    np.testing.assert_allclose(evaluator.forces, -gradient, atol=1e-4)
    by_strain = finite_difference(
        lambda f: metad(positions @ torch.tensor(f), BOX @ torch.tensor(f)).item(), np.eye(3)
    )
    tolerance = 0.5 if cv.kind == "volume" else 1e-4  # its virial is near 5,000
    np.testing.assert_allclose(evaluator.virial, -by_strain[VOIGT], atol=tolerance)


@given(st.integers(0, 9999))
def test_the_minimum_image_holds_at_any_distance_in_a_skewed_box(seed):
    pair, cv = 9 * random(2, 3, seed=seed), Distance("d", (0, 1), (0, 30))
    expected = distances.calc_bonds(*pair.numpy(), box=triclinic_box(*BOX.numpy()))
    evaluator = Evaluator(TTMetadynamics([cv], 1, 1, 8, 1))
    evaluator.positions[:], evaluator.box[:] = pair, BOX
    evaluator.evaluate()
    assert [cv(pair, BOX).item(), evaluator.values[0]] == pytest.approx([expected] * 2, abs=1e-4)


def test_a_row_of_zeros_is_not_periodic():
    pair = torch.tensor([[0.0, 0, 0], [9, 0, 40]])
    assert Distance("d", (0, 1))(pair, torch.tensor([10.0, 10, 0])).item() ** 2 == pytest.approx(
        1601
    )


def test_a_clockwise_turn_is_positive():
    atoms = torch.tensor([[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]])
    assert Dihedral("d", range(4))(atoms).item() == pytest.approx(math.pi / 2)


def test_rmsd_has_a_finite_force_on_its_own_symmetric_reference():
    square = torch.tensor([[1.0, 1, 0], [1, -1, 0], [-1, -1, 0], [-1, 1, 0]], dtype=torch.float64)
    cv = RMSD("r", range(4), square)
    assert cv(square).item() < 1e-6
    assert torch.func.grad(lambda x: cv(x).sum())(square).isfinite().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Dihedral("d", (0, 1, 1, 2)), "atom index 1 is repeated"),
        (lambda: Dihedral("d", (0, 1, 2)), "expected 4 atoms or groups, found 3"),
        (lambda: Dihedral("d", (-1, 1, 2, 3)), "expected 0 or more"),
        (lambda: Dihedral("d", (0.5, 1, 2, 3)), "whole number"),
        (lambda: Dihedral("my d", range(4)), "without spaces"),
        (lambda: Dihedral("time", range(4)), "clashes"),
        (lambda: Angle("a", range(3), (0, 180)), "radians"),
        (lambda: Distance("d", (0, 1), (3, 1)), "the lower first"),
        (lambda: RMSD("r", range(4), REFERENCE), r"shape \(4, 3\), found shape \(5, 3\)"),
        (lambda: RMSD("r", range(3), np.ones((3, 1)) * X[0] * [[0], [1], [2]]), "one line"),
        (lambda: Coordination("c", range(9999), r0=1), "limit"),
    ],
)
def test_bad_definitions_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
