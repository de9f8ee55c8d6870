"""CVs that jump are noticed, and smooth ones that are steep or wrap rightly are not."""

import math
import warnings

import numpy as np
import pytest
import torch
from ase.build import bulk
from helpers import CIRCLE, random
from scipy.spatial.transform import Rotation

from torch_ttmetad import RMSD, CellEdge, Distance, Formula, Position, TorchCV, Volume
from torch_ttmetad.checks.cvs import check_at_start
from torch_ttmetad.checks.jumps import JumpWatch
from torch_ttmetad.cvs.collection import AtomSubset, CVSet

BOX = 10.0 * np.eye(3)


def said(work):
    with warnings.catch_warnings(record=True, action="always") as caught:
        work()
    return [str(each.message) for each in caught]


def polar(xy):
    return torch.atan2(xy[..., 1], xy[..., 0])


@pytest.mark.parametrize(
    ("function", "bounds", "periodic", "jumps"),
    [
        ("atan2(y, x)", CIRCLE, False, True),
        ("atan2(y, x)", CIRCLE, True, False),
        ("atan2(y, x)", (0, 5), True, True),
        ("atan2(y, x)", (-1, 1), False, False),
        ("atan2(d, x)", CIRCLE, False, False),
        ("atan(y / x)", (-1.6, 1.6), False, True),
        ("x / abs(x)", (-1, 1), False, True),
        ("x / y", (-5, 5), False, False),
        ("tanh(1e4 * x)", (-1, 1), False, False),
        ("sqrt(abs(x)) + log(d)", (-1, 1), False, False),
        ("(1 - d^6) / (1 - d^12)", (0, 1), False, False),
        ("exp(-99 * x^2) / (exp(-99 * x^2) + exp(-99 * y^2))", (0, 1), False, False),
        (polar, CIRCLE, False, True),
        (lambda xy: xy[:, 0] % 1, (0, 1), False, True),
        (lambda xy: xy[:, 0] % 1, (0, 1), True, False),
        (lambda xy: (9 * xy.float()).relu().sum(-1), (0, 9), False, False),
    ],
)
def test_a_function_of_cvs_is_tried_before_the_run(function, bounds, periodic, jumps):
    if isinstance(function, str):
        cv = Formula("s", function, bounds, periodic)
    else:
        cv = TorchCV("s", function, bounds, periodic, inputs=["x", "y"])
    cvs = [cv, Position("x", 0, "x"), Position("y", 0, "y"), Distance("d", (0, 1))]
    found = said(lambda: check_at_start(cvs, random(2, 3), None, acting=["s"]))
    assert ["CV 's' jumps between" in text for text in found] == [True] * jumps


def watched(cvs, frames, acting=None):
    """As in LAMMPS, many steps pass between two looks."""
    watch = JumpWatch(cvs, np.arange(2), acting)

    def look():
        for positions, box in frames:
            watch.count_skipped(100)
            watch.look(positions, box)

    return said(look)


@pytest.mark.parametrize(
    ("periodic", "last", "acting", "jumps"),
    [
        (False, 7, None, True),
        (True, 7, None, False),
        (False, 3, None, False),
        (False, 7, [], False),
    ],
)
def test_a_users_function_is_watched_between_sparse_samples(periodic, last, acting, jumps):
    """A dimer turns while it crosses the box, and its atoms are wrapped."""
    cv = TorchCV("s", lambda x: polar(x[:, 1] - x[:, 0]), CIRCLE, periodic, atoms=[0, 1])
    frames = [
        ((np.array([[0, 0, 0], [math.cos(turn), math.sin(turn), 0]]) + 6.9 * turn) % 10, BOX)
        for turn in np.arange(0, last, 0.7)
    ]
    found = watched([cv], frames, acting)
    assert ["jumps between -3.14 and 3.14" in text for text in found] == [True] * jumps


def test_a_model_of_any_dimension_is_watched_without_a_box():
    cv = TorchCV("s", lambda x: x[:, 0, 4].floor() + x[:, 1, 4], (0, 9))
    [found] = watched([cv], [(np.full((2, 5), x), 0 * BOX) for x in (0.1, 0.6, 1.2)])
    assert "jumps between 1 and 2" in found


@pytest.mark.parametrize(("tilts", "names"), [((0, 3, 4.9, -4.8, 4.9), ["b"]), ((0, 3, 6, 9), [])])
def test_a_flip_is_noticed_for_the_edge_that_it_changes(tilts, names):
    cvs = [*(CellEdge(edge, edge) for edge in "abc"), Volume("v")]
    assert [cv.is_changed_by_flip() for cv in cvs] == [False, True, True, False]
    frames = [(np.zeros((2, 3)), BOX + np.outer([0, tilt, 0], [1, 0, 0])) for tilt in tilts]
    assert [text.split("'")[1] for text in watched(cvs, frames)] == names


@pytest.mark.parametrize("seed", range(3))
def test_a_crystals_reference_may_have_a_turned_cell(seed):
    crystal = bulk("Cu").repeat(4)[np.random.default_rng(seed).permutation(64)]
    reference = crystal.positions @ Rotation.random(None, seed).as_matrix()
    moves = 0.05 * random(64, 3).numpy()
    crystal.positions += moves + 1.3
    crystal.wrap()
    cv, system = RMSD("r", range(64), reference), (crystal.positions, crystal.cell.array)
    assert said(lambda: check_at_start([cv], *system)) == []
    assert cv(*map(torch.tensor, system)).item() == pytest.approx(
        moves.var(0).sum() ** 0.5, rel=0.03
    )


class ByIndex(Distance):
    def forward(self, positions, box=None):
        return positions[..., 7, :1]


def test_cvs_take_positions_of_their_own_atoms_whatever_the_ids():
    far, points = 10**12, random(3, 3)
    inner = Distance("inner", (0, 1))
    cvs = CVSet([Distance("d", (far, 2)), TorchCV("u", inner, atoms=[7, far])])
    with AtomSubset(cvs, torch.tensor([2, 7, far])).given(points) as positions:
        check_at_start(cvs, positions, BOX)
        torch.testing.assert_close(cvs(positions), (points[2] - points[:2]).norm(dim=1))
    with pytest.raises(ValueError, match="expected at least"):
        cvs(points)
    cv = ByIndex("x", (2, 7))
    with AtomSubset([cv], torch.tensor([2, 7])).given(points[:2]) as positions:
        assert cv(positions) == points[1, 0]
