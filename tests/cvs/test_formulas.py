"""Formulas: their grammar against Python's own arithmetic, on both evaluators."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import finite_difference, random, table
from hypothesis import given
from hypothesis import strategies as st

from torch_ttmetad import (
    Dihedral,
    Distance,
    InputError,
    Position,
    TTMetadynamics,
    Variable,
    Wall,
    load,
    run_langevin,
)
from torch_ttmetad.checks.cvs import check_at_start
from torch_ttmetad.cvs.formula import Formula
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.io.expressions import FUNCTIONS
from torch_ttmetad.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH
from torch_ttmetad.transfer import adopt, unconverted_formulas

POINT = np.array([0.3, 0.7, -1.1])
COORDINATES = [Position(name, 0, name) for name in "xyz"]


def by_python(text, point):
    scope = vars(math) | dict(zip("xyz", map(float, point), strict=True))
    return eval(
        text.replace("^", "**"), scope | {"__builtins__": {"abs": abs, "min": min, "max": max}}
    )


def evaluated(metad, positions):
    evaluator = Evaluator(metad)
    evaluator.positions[:] = positions[evaluator.atoms]
    evaluator.evaluate()
    return evaluator


def check_against_python(text):
    """A wall, which the kernel keeps in float64, gives the energy a slope of 1 in the formula."""
    value = by_python(text, POINT)
    gradient = finite_difference(lambda point: by_python(text, point), POINT)
    logged, wall = [Formula("f", text), *COORDINATES], Wall("f", 0.5, upper=value - 1)
    metad = TTMetadynamics([Formula("s", "x", (0, 1))], 0.2, 1, 8, 1, logged=logged, walls=[wall])
    evaluator, positions = evaluated(metad, POINT[None]), torch.tensor(POINT[None])
    assert evaluator.kernel_address
    for found in (evaluator.values[1], metad.logged(positions)[0].item()):
        assert found == pytest.approx(value, abs=1e-10)
    for found in (-evaluator.forces, torch.func.grad(metad)(positions)):
        np.testing.assert_allclose(found[0], gradient, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}({'x * y' if count == 1 else 'x, z'})" for name, count in FUNCTIONS.items()),
        *("-x^2", "2^-x^y", "x - y - z", "x / y / z", "z**3 + z^2 + z^-1", "x^y", "+x - -y"),
        *("abs(z)", "min(y, z, x) * max(x, 2, y)", "pi * x + 1e-1 - .5 + 2.", "max(x, x)"),
    ],
)
def test_every_function_and_operator(text):
    check_against_python(text)


@given(
    st.recursive(
        st.sampled_from(["x", "y", "z", "1.5"]),
        lambda part: (
            st.builds("{}{}{}".format, part, st.sampled_from("+-*"), part)
            | st.builds(str.format, st.sampled_from(["({})", "-{}", "sin({})", "{}/y"]), part)
        ),
        max_leaves=10,
    )
)
def test_precedence_is_that_of_arithmetic(text):
    check_against_python(f"x + {text}")


def test_any_name_of_a_cv_can_be_written():
    text = "lambda * d.x \u2212 `O-H` + `pi` + \u03c6 + exp"
    assert Formula("s", text).input_names == ("lambda", "d.x", "O-H", "pi", "\u03c6", "exp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "at character 1, found the end"),
        ("2 x", r"an operator \(.*\) at character 3, found 'x'"),
        ("(x + 1", r"'\)' at character 7, found the end"),
        ("x; y", "found '; y'"),
        ("x < 1", "found '< 1'"),
        ("1e999 * x", "a finite number"),
        ("2 * pi", "the name of a CV"),
        ("ln(x)", "did you mean 'log'"),
        ("atan2(x)", "expected 2 arguments, found 1"),
        ("sin(x, y)", "expected 1 argument, found 2"),
        ("open('ran', 'w')", "unknown function 'open'"),
        ("(" * (MAX_FORMULA_DEPTH + 1) + "x" + ")" * (MAX_FORMULA_DEPTH + 1), "nesting"),
        ("-" * 5000 + "x", "nesting"),
        ("x" + "+x" * (MAX_FORMULA_LENGTH // 2), "at most 10,000 characters"),
        (3, "expected text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_no_formula_is_refused(text, message):
    with pytest.raises(InputError, match=f"CV 's': formula: .*{message}"):
        Formula("s", text)
    assert not Path("ran").exists()


def test_formulas_at_the_limits_are_evaluated():
    inputs = torch.tensor([0.5])
    deep = "abs(" * MAX_FORMULA_DEPTH + "x" + ")" * MAX_FORMULA_DEPTH
    assert Formula("s", deep).from_inputs(inputs) == 0.5
    assert Formula("s", "x" + "+x" * 4999).from_inputs(inputs) == 2500


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + 1", "'a' depends on itself .a needs a."),
        ("b", "depends on itself .(a needs b needs a|b needs a needs b)."),
        ("dist1", "CV 'a': no CV is named 'dist1'; did you mean 'dist'"),
    ],
)
def test_cycles_and_unknown_names_are_refused(text, message):
    logged = [Formula("b", "a * dist"), Distance("dist", (0, 1))]
    with pytest.raises(InputError, match=message):
        TTMetadynamics([Formula("a", text, (0, 1))], 0.1, 1, 8, 1, logged=logged)


def test_an_undefined_value_is_traced_to_its_cause():
    logged = [Formula("root", "sqrt(z)"), *COORDINATES]
    metad = TTMetadynamics([Formula("s", "max(root, 0)", (0, 1))], 0.1, 1, 8, 1, logged=logged)
    evaluator = evaluated(metad, POINT[None])
    assert math.isnan(evaluator.energy)
    assert "CV 'root' is NaN" in str(evaluator.not_finite(3))
    assert "at z = -1.1" in str(evaluator.not_finite(3))


@pytest.mark.parametrize(
    ("text", "periodic", "jumps"),
    [
        ("total", False, True),
        ("total", True, False),
        ("total / 2", True, True),
        ("cos(total)", False, False),
        ("abs(phi)", False, False),
    ],
)
def test_a_jump_where_an_angle_wraps_is_warned_of(text, periodic, jumps):
    cvs = [Formula("s", text, (-math.pi, math.pi), periodic), Formula("total", "phi + psi")]
    cvs += [Dihedral("phi", range(4)), Dihedral("psi", range(1, 5))]
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_at_start(cvs, random(5, 3), None, acting=["s"])
    assert ["CV 's' jumps" in str(each.message) for each in caught] == [True] * jumps


@pytest.mark.parametrize(
    ("in_angstrom", "in_nm", "quantity", "converts"),
    [
        ("a - b", "a - b", "length", True),
        ("a - b", "a - b", "number", False),
        ("a / b", "a / b", "number", True),
        ("a - 2", "a - 2", "length", False),
        ("exp(-a / 2)", "exp(-a / 0.2)", "number", True),
    ],
)
def test_which_formulas_survive_a_change_of_unit(in_angstrom, in_nm, quantity, converts):
    old, new = (
        [Formula("s", text, quantity=quantity), Distance("a", (0, 1)), Distance("b", (1, 2))]
        for text in (in_angstrom, in_nm)
    )
    assert unconverted_formulas(["s"], old, new, 0.1) == ([] if converts else ["s"])


def test_a_bias_moves_to_another_unit_only_if_its_formula_converts():
    def bias(quantity, unit, scale):
        cv = Formula("s", "a - b", (-4 * scale, 4 * scale), quantity=quantity)
        logged = [Distance("a", (0, 1)), Distance("b", (1, 2))]
        return TTMetadynamics([cv], 0.3 * scale, 1, 8, 1, logged=logged, length_unit=unit)

    source, target, points = bias("length", "angstrom", 1), bias("length", "nm", 0.1), random(3, 3)
    source.deposit(source.cvs(points) + 0.1)
    adopt(target, source)
    assert target(points / 10).item() == pytest.approx(source(points).item(), rel=1e-3)
    with pytest.raises(InputError, match="other values in nm"):
        adopt(bias("number", "nm", 1), bias("number", "angstrom", 1))


def test_langevin_biases_a_formula_of_variables():
    logged = [Variable("x"), Variable("y")]
    metad = TTMetadynamics([Formula("s", "x - y", (-9, 9))], 0.5, 1, 8, 1, logged=logged)
    start = random(2, 2)
    run_langevin(metad, lambda x: x.square().sum(-1), start, "run", steps=20, timestep=0.01, pace=5)
    rows = table("run/COLVAR")
    np.testing.assert_allclose(rows["s"], rows["x"] - rows["y"], atol=1e-5)
    assert load("run").n_hills == metad.n_hills > 0
