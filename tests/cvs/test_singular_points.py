"""Where a CV has no derivative, the kernel, torch and the exports give the same finite force."""

import math

import numpy as np
import pytest
import torch

from torch_ttmetad import (
    RMSD,
    Angle,
    Coordination,
    Dihedral,
    Distance,
    Formula,
    Gyration,
    Position,
    TTMetadynamics,
    Wall,
    export,
)
from torch_ttmetad.forces.evaluator import Evaluator

# At x = y = 0 and z = 1: the value, and the slope in z. Those in x and y are 0.
FORMULAS = {
    "sqrt(x^2 + y^2) + z": (1, 1),
    "atan2(y, x) + 2 * z": (2, 2),
    "abs(x) * z": (0, 0),
    "acos(z) + asin(-z)": (-math.pi / 2, 0),
    "x^z * y + x^0.5 + x^0 + (y * y)^(z / 4)": (1, 0),
    "(-z)^2 + (-2)^z": (-1, 2),
    "exp(-1 / x^2) + z": (1, 1),
    "1 / (1 + z * exp(1000 * z)) + z": (1, 1),
    "min(z, 1 / abs(x)) + exp(log(y))": (1, 1),
    "atan(z / x)": (math.pi / 2, 0),
}
# The first three lie on a line, and the last on the first.
POINTS = np.array([[0, 0, 1.0], [0, 0, 2], [0, 0, 4], [1, 2, 4], [0, 0, 1]])
BUILT_IN = [
    (Distance("d", (0, 4)), 0),
    (Angle("straight", (0, 1, 2)), math.pi),
    (Angle("folded", (0, 1, 4)), 0),
    (Angle("armless", (0, 4, 3)), 0),
    (Dihedral("phi", (0, 1, 2, 3)), 0),
    (Dihedral("axisless", (3, 0, 4, 1)), 0),
    (Gyration("rg", (0, 4)), 0),
    (RMSD("rmsd", range(4), POINTS[:4]), 0),
    (Coordination("n", [0], [4], r0=1), 1),
]


def walled(cases):
    """Each wall gives the energy a slope of 1 in its CV."""
    logged = [cv for cv, _ in cases] + [Position(name, 0, name) for name in "xyz"]
    walls = [
        Wall(cv.name, 0.5, lower=value - 1.5 if cv.axes[0].periodic else None, upper=value - 1)
        for cv, value in cases
    ]
    return TTMetadynamics([Distance("s", (2, 3), (0, 9))], 1, 1, 8, 1, logged=logged, walls=walls)


def slopes(function, *box):
    positions = torch.tensor(POINTS[None], requires_grad=True)
    return torch.autograd.grad(function(positions, *box).sum(), positions)[0][0].numpy()


FORMULA_CASES = [(Formula(f"f{k}", text), v) for k, (text, (v, _)) in enumerate(FORMULAS.items())]
SLOPES = [slope for _, slope in FORMULAS.values()] + [0] * len(BUILT_IN)


@pytest.mark.parametrize(
    ("case", "slope"), list(zip(FORMULA_CASES + BUILT_IN, SLOPES, strict=True))
)
def test_the_kernel_and_torch(case, slope):
    metad, expected = walled([case]), np.zeros_like(POINTS)
    expected[0, 2] = slope
    evaluator = Evaluator(metad)
    evaluator.positions[:] = POINTS[evaluator.atoms]
    evaluator.evaluate()
    for value in (evaluator.values[1], metad.logged(torch.tensor(POINTS))[0].item()):
        assert value == pytest.approx(case[1], abs=1e-6)
    np.testing.assert_allclose(-evaluator.forces, expected[evaluator.atoms], atol=1e-9)
    np.testing.assert_allclose(slopes(metad), expected, atol=1e-9)


@pytest.mark.parametrize("path", ["bias.pt", "bias.pt2"])
def test_the_exports(path):
    cases = FORMULA_CASES + BUILT_IN if path == "bias.pt" else FORMULA_CASES[:1]
    metad = walled(cases)
    export(metad, path, input="positions")
    module = torch.jit.load(path) if path == "bias.pt" else torch.export.load(path).module()
    for _ in range(3):  # TorchScript changes to derivatives of its own
        found = slopes(module, torch.zeros(3, 3, dtype=torch.float64))
        np.testing.assert_allclose(found, slopes(metad), atol=1e-9, equal_nan=False)


def test_a_word_processors_signs_are_read():
    typeset = Formula("s", "\u2013a \u2014 2\u00d7b\u00b71e\u22123 \u00f7\u00a0`c\u2013d`")
    assert typeset.steps == Formula("s", "-a - 2*b*1e-3 / c").steps
    assert typeset.input_names == ("a", "b", "c\u2013d")
