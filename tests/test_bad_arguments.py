"""Each wrong argument of a public class or function is named, with what was expected."""

import re

import pytest
import torch
from helpers import angles, plain
from two_atoms import Ase

from torch_ttmetad import (
    RMSD,
    CellEdge,
    Centre,
    CollectiveVariable,
    Distance,
    Formula,
    InputError,
    Multithermal,
    Pool,
    Position,
    Sketch,
    TorchCV,
    TTMetadynamics,
    Variable,
    Volume,
    Wall,
    export,
    run_langevin,
)

POINTS = torch.rand(3, 3, generator=torch.Generator().manual_seed(0))
DISTANCE = Distance("d", (0, 1), (0, 2))
OF_ALL_ATOMS = TorchCV("s", lambda x: x.sum((1, 2)), (0, 9))


def bias(*cvs, **options):
    return TTMetadynamics(list(cvs), 0.2, 1.0, 5, 1.0, **options)


def kind(**declared):
    return type("Odd", (CollectiveVariable,), {"kind": "odd"} | declared)


def langevin(metad, positions, **options):
    def potential(x):
        return x.square().flatten(1).sum(1)

    run_langevin(metad, potential, positions, "run", steps=2, timestep=0.1, pace=1, **options)


MISTAKES = {
    "periodic: expected true or false, found 'yes'": lambda: Variable("x", (0, 1), "yes"),
    "a periodic CV needs bounds": lambda: Variable("x", periodic=True),
    "expected number, length, angle or volume": lambda: Variable("x", quantity="mass"),
    "for each of 2 names, found 3 and 2": lambda: TorchCV(["a", "b"], abs, [(0, 1)] * 3),
    "expected a function or module, found 3": lambda: TorchCV("a", 3),
    "expected inputs or atoms, found both": lambda: TorchCV("a", abs, atoms=[0], inputs=["d"]),
    "atom index 1 is repeated": lambda: Position("x", [0, 1, 1], "x"),
    "component: expected x, y or z, found 'w'": lambda: Position("x", [0], "w"),
    "expected 2 weights, found 1": lambda: Position("x", Centre([0, 1], [1]), "x"),
    "edge: expected a, b or c, found 'x'": lambda: CellEdge("e", "x"),
    "found [[0, 0], [1]]": lambda: RMSD("r", [0, 1, 2], [[0, 0], [1]]),
    "expected one word in lower case, found 'Two words'": lambda: kind(kind="Two words"),
    "did you mean 'length'": lambda: kind(quantity="lenght"),
    "'sigma' is read already": lambda: kind(config_keys={"sigma": "number"}),
    "expected lower, upper or both": lambda: Wall("d", 1.0),
    "lower (2) is above upper (1)": lambda: Wall("d", 1.0, lower=2, upper=1),
    "tolerance: expected a share below 1": lambda: Sketch(tolerance=1),
    "rank: expected at least max_rank (20), found 10": lambda: Sketch(rank=10, max_rank=20),
    "wider than the CV's whole range (0.1)": lambda: bias(Variable("x", (0, 0.1))),
    "expected True or a ParallelBias": lambda: bias(DISTANCE, parallel_bias="pairs"),
    "expected a Sketch, found 'paper'": lambda: bias(DISTANCE, sketch="paper"),
    "expected a Multithermal, found 750": lambda: bias(DISTANCE, multithermal=750),
    "hills need a biased CV": lambda: TTMetadynamics([], height=1.0, kT=1.0, logged=[DISTANCE]),
    "expected 2 finite energies": lambda: plain(1, multithermal=Multithermal(max_kT=2)).deposit(
        torch.zeros(2, 1), torch.zeros(3)
    ),
    "expected (walkers, ...)": lambda: langevin(plain(1), torch.zeros(1)),
    "mass: expected numbers above 0": lambda: langevin(plain(1), torch.zeros(2, 1), mass=0),
    "the system has 2 atoms": lambda: Ase(bias(Distance("d", (0, 2), (0, 2)))).state(),
    "which an engine cannot compute": lambda: Ase(plain(1)).state(),
    "expected a TTMetadynamics or the path of a config, found int": lambda: Ase(3),
    "expected a list of run folders, found 'run'": lambda: Pool("run"),
    "expected two or more runs to pool, found 0": lambda: Pool([]),
    "takes TorchScript; expected .pt": lambda: export(plain(1), "a.pt2", preset="plumed"),
    "expected a bias to export": lambda: export(
        TTMetadynamics([], kT=1.0, logged=angles(1)), "a.pt"
    ),
    "needs every TorchCV to name its atoms": lambda: export(
        bias(OF_ALL_ATOMS), "a.pt2", input="positions"
    ),
}
WRONG_TENSORS = {
    "expected a box, got none": lambda: Volume("v")(POINTS),
    "is a function of other CVs": lambda: Formula("f", "2 * d")(POINTS),
    "with at least 8 atoms": lambda: TorchCV("a", abs, atoms=[0, 7])(POINTS),
    "box: expected device cpu, got meta": lambda: DISTANCE(POINTS, torch.eye(3, device="meta")),
    "values: expected device cpu, got meta": lambda: plain(1).bias(torch.zeros(1, device="meta")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_an_input_error_and_writes_nothing(message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        MISTAKES[message]()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("message", WRONG_TENSORS)
def test_a_wrong_tensor_is_a_value_error(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        WRONG_TENSORS[message]()
