"""Torch CVs of other CVs, and runs whose CVs are only partly compiled."""

import io
import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import finite_difference, random, table
from systems import ALANINE, DUMP, FIX, START, frames, refusal, run

from torch_ttmetad import (
    Dihedral,
    Distance,
    InputError,
    TorchCV,
    TTMetadynamics,
    Wall,
    export,
)
from torch_ttmetad.cli.main import main
from torch_ttmetad.cvs.cell import Volume
from torch_ttmetad.cvs.formula import Formula
from torch_ttmetad.forces.evaluator import VOIGT, Evaluator

POINTS = random(7, 3, seed=5)
BOX = torch.tensor([[15.0, 0, 0], [6, 14, 0], [-5, 4, 13]], dtype=torch.float64)


def network(inputs, outputs):
    torch.manual_seed(0)
    layers = torch.nn.Linear(inputs, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs)
    return torch.nn.Sequential(*layers)


def span(points: torch.Tensor) -> torch.Tensor:
    return (points[:, 0] - points[:, 1]).square().sum(-1).sqrt()


def cusp(points: torch.Tensor) -> torch.Tensor:
    """0, with a gradient of NaN."""
    return (points[:, 0, 0] - points[:, 0, 0]).sqrt()


def tangled():
    """Formulas and torch CVs that feed each other, listed against the order of evaluation."""
    biased = [
        Formula("s", "u * v + ratio + a", (-9, 9)),
        TorchCV(["u", "v"], network(3, 2).double(), (-4, 4), inputs=["ratio", "a", "own"]),
        Dihedral("phi", (0, 1, 2, 3)),
    ]
    logged = [
        Formula("ratio", "a / b + cos(phi) + volume / 2730"),
        TorchCV("cusp", cusp, atoms=[4]),
        Formula("walled", "own - b"),
        TorchCV("own", span, atoms=[6, 2]),
        Distance("b", (1, 5)),
        Distance("a", (0, 4)),
        Volume("volume"),
    ]
    walls = [Wall("walled", 0.1, upper=-5)]
    metad = TTMetadynamics(biased, 0.6, 1, 8, 1, logged=logged, walls=walls)
    metad.deposit(metad.cvs(POINTS, BOX) + 0.2)
    return metad


def evaluated(metad, **options):
    evaluator = Evaluator(metad, **options)
    evaluator.positions[:], evaluator.box[:] = POINTS[evaluator.atoms], BOX
    evaluator.evaluate()
    return evaluator


@pytest.mark.parametrize("compiled", [True, False])
def test_forces_and_virial_pass_through_every_kind_of_input(compiled):
    metad = tangled()
    found = evaluated(metad, compiled=compiled)
    found.evaluate()  # nothing is left over from the first call
    values = torch.cat([metad.cvs(POINTS, BOX), metad.logged(POINTS, BOX)]).detach()
    np.testing.assert_allclose(found.values, values, atol=1e-10)
    s, u, v, phi, ratio, _, _, _, b, a, _ = found.values
    assert (s, ratio) == pytest.approx((u * v + ratio + a, a / b + np.cos(phi) + 1))
    assert found.energy == pytest.approx(metad(POINTS, BOX).item(), rel=1e-5)
    gradient = finite_difference(lambda x: metad(torch.tensor(x), BOX).item(), POINTS.numpy())
    np.testing.assert_allclose(found.forces, -gradient, atol=2e-4)
    by_strain = finite_difference(
        lambda f: metad(POINTS @ torch.tensor(f), BOX @ torch.tensor(f)).item(), np.eye(3)
    )
    np.testing.assert_allclose(found.virial, -by_strain[VOIGT], atol=5e-4)


def test_compiled_cvs_stay_out_of_torch_beside_one_that_is_not():
    metad, calls = tangled(), []
    evaluator = evaluated(metad)
    for cv in metad.all_cvs:
        cv.register_forward_hook(lambda cv, *_: calls.append(cv.name))
    evaluator.evaluate()
    assert sorted(calls) == ["cusp", "own"]


def test_it_is_exported_and_pickled_whole():
    cvs = [TorchCV("s", network(2, 1), (-4, 4), inputs=["f", "d"])]
    logged = [Formula("f", "sqrt(d) - 1"), Distance("d", (0, 4))]
    metad, stream = TTMetadynamics(cvs, 0.6, 1, 8, 1, logged=logged), io.BytesIO()
    metad.deposit(metad.cvs(POINTS) + 0.2)
    export(metad, "bias.pt", input="positions")
    module = torch.jit.load("bias.pt")
    torch.save(metad, stream)
    again = torch.load(io.BytesIO(stream.getvalue()), weights_only=False)
    batch = POINTS + 0.1 * random(3, 7, 3)
    for copy in (module, again):
        torch.testing.assert_close(copy(batch, BOX), metad(batch, BOX), atol=1e-5, rtol=0)


def test_a_float32_function_may_change_its_argument_in_place():
    layers = torch.nn.Sequential(torch.nn.ELU(inplace=True), network(1, 1))
    cv = TorchCV("s", layers, (-4, 4), inputs=["d"], quantity="length", length_scale=0.5)
    metad = TTMetadynamics([cv], 0.6, 1, 8, 1, logged=[Distance("d", (0, 4))])
    metad.deposit(metad.cvs(POINTS) + 0.2)
    found = evaluated(metad)
    found.evaluate()
    gradient = torch.func.grad(metad)(POINTS).detach()
    np.testing.assert_allclose(found.forces, -gradient[[0, 4]], atol=1e-4)


def test_a_function_of_positions_gets_its_own_unit():
    cv = TorchCV("d", lambda x: span(x) + 1, atoms=[0, 1], quantity="length", length_scale=0.1)
    assert cv(POINTS + BOX[0] * torch.arange(7)[:, None], BOX).item() == pytest.approx(
        (POINTS[0] - POINTS[1]).norm().item() + 10
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (network(3, 1), r"expected a function of \(batch, 2\), a column for each"),
        (network(2, 3), r"to \[1, 1\], got \[1, 3\]"),
        (lambda x: x[:, 0] * x[:, 1].detach(), "a wrong gradient in the inputs"),
        (lambda x: x.detach().sum(-1), "no gradient"),
    ],
)
def test_a_function_that_does_not_fit_its_inputs_is_refused(function, message):
    cv = TorchCV("s", function, (-9, 9), inputs=["a", "b"])
    metad = TTMetadynamics([cv], 1, 1, 8, 1, logged=[Distance("a", (0, 1)), Distance("b", (1, 2))])
    with pytest.raises(InputError, match=message):
        evaluated(metad)


PAIRS = list(itertools.combinations([2, 5, 9, 11, 17], 2))
NAMES = [f"d{i}_{j}" for i, j in PAIRS]
HEAD = "temperature = 300\n[metadynamics]\nheight = 1\nbias_factor = 8\npace = 5\n"
NETWORK = (
    '[[cv]]\nname = "s"\nkind = "torchscript"\nfile = "cv.ptc"\nbounds = [-9, 9]\nsigma = 0.3\n'
)
DISTANCES = "".join(
    f'[[cv]]\nname = "{name}"\nkind = "distance"\natoms = {list(pair)}\nbias = false\n'
    for name, pair in zip(NAMES, PAIRS, strict=True)
)
GAP = """[[cv]]
name = "gap"
kind = "formula"
formula = "d2_17 - d5_9"
quantity = "length"
bounds = ["-1 nm", "1 nm"]
sigma = 0.4
"""


def test_an_mlcolvar_model_trained_in_nm_drives_lammps(capfd):
    with warnings.catch_warnings(action="ignore"):
        mlcolvar = pytest.importorskip("mlcolvar.cvs")
        torch.manual_seed(0)
        model = mlcolvar.DeepTDA(2, 1, [-3, 3], [0.2, 0.2], layers=[len(NAMES), 8, 1])
        model.norm_in.set_custom(torch.full((len(NAMES),), 0.3), torch.full((len(NAMES),), 0.05))
        model.eval().to_torchscript("cv.ptc", method="trace")
    config = f'{HEAD}{NETWORK}inputs = {NAMES}\nlength_unit = "nm"\n{GAP}{DISTANCES}'
    run(START + FIX + DUMP.format(every=5, file="dump.lammpstrj") + "run 30\n", config)

    def measured(positions):
        lengths = torch.stack([(positions[i - 1] - positions[j - 1]).norm() for i, j in PAIRS])
        return model(lengths[None].float() / 10).item(), (lengths[3] - lengths[4]).item()

    positions = [torch.tensor(frame[:, :3]) for frame in frames("dump.lammpstrj").values()]
    expected, rows = np.array([measured(each) for each in positions]), table("run/COLVAR")
    np.testing.assert_allclose(rows["s"], expected[:, 0], atol=1e-4)
    np.testing.assert_allclose(rows["gap"], expected[:, 1] / 10, atol=1e-5)

    files = ["run", "--config", "config.toml", "--output"]
    assert main(["export", *files, "bias.pt", "--preset", "openmm"]) == 0
    last = torch.jit.load("bias.pt")(positions[-1] / 10).item()
    assert rows["ttmetad.bias"][-1] <= last + 1e-3 <= rows["ttmetad.bias"][-1] + 4.19
    trajectory = [str(ALANINE / "system.data"), "dump.lammpstrj"]
    assert main(["weights", "run", *trajectory, "--config", "config.toml"]) == 0
    np.testing.assert_allclose(
        np.loadtxt(io.StringIO(capfd.readouterr().out))[:, 2], expected[:, 0], atol=1e-3
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("atoms = [1, 2, 3, 4]\n", "name them in `inputs`"),
        ("", "'atoms' is missing, or else 'inputs'"),
        ('atoms = [1]\ninputs = ["d2_5"]\n', "atoms: expected none with `inputs`"),
        ('inputs = "d2_5"\n', "inputs: expected a list of distinct names"),
        ('inputs = ["d2_6"]\n', "no CV is named 'd2_6'"),
        ('inputs = ["d2_5"]\nquantity = "lenght"\n', "did you mean 'length'"),
        ('inputs = ["d2_5"]\nlength_unit = "eV"\n', "length_unit: 'eV' is not a unit of length"),
    ],
)
def test_a_configs_mistakes_get_a_short_message(capfd, keys, message):
    torch.jit.trace(network(6, 1), torch.zeros(1, 6)).save("cv.ptc")
    assert message in refusal(capfd, START + FIX + "run 1\n", HEAD + NETWORK + keys + DISTANCES)
    assert not Path("run/HILLS").exists()
