"""CVs that users write: their gradients, their kinds, and what run folders make of them."""

import copy
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, random, table
from systems import DUMP, FIX, START, frames, refusal, resumed, run

from torch_ttmetad import (
    Centre,
    Distance,
    InputError,
    MetadynamicsWarning,
    TorchCV,
    TTMetadynamics,
    Variable,
    export,
    load,
    reweight,
)
from torch_ttmetad.checks.cvs import check_at_start
from torch_ttmetad.cli.main import main
from torch_ttmetad.config.reading import Config
from torch_ttmetad.cvs.base import CollectiveVariable
from torch_ttmetad.cvs.collection import checked_like, describe, rebuild
from torch_ttmetad.cvs.registry import KINDS
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.kernels.cvs.compiled_cvs import CompiledCVs
from torch_ttmetad.store.settings import differences

PAGE = (ROOT / "docs/custom-cvs.md").read_text()
CODE, CONFIG = (re.search(rf"```{name}\n(.*?)```", PAGE, re.S)[1] for name in ("python", "toml"))
POINTS, BOX = 2 * random(6, 3), torch.tensor([[9.0, 0, 0], [2, 9, 0], [0, 0, 0]]).double()


@pytest.fixture(autouse=True)
def forget_kinds():
    before = dict(KINDS)
    yield
    KINDS.clear()
    KINDS.update(before)


def stored(cv):
    return rebuild(json.loads(json.dumps(describe([cv]), allow_nan=False)))[0]


def length(x):
    return (x[:, 0] - x[:, 1]).norm(dim=-1)


@pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
def test_the_pages_kind_runs_in_lammps_resumes_and_reweights(capfd):
    Path("my_cvs.py").write_text(CODE)
    config = CONFIG + "[output]\nstride = 5\n"
    dump = DUMP.format(every=5, file="all.dump")
    run(f"{START}{FIX}{dump}run 40\nwrite_restart at-40\nrun 20\n", config)
    x = np.array([frame[:, :3] for frame in frames("all.dump").values()])
    normal = np.cross(x[:, 10] - x[:, 6], x[:, 14] - x[:, 6])
    height = ((x[:, 8] - x[:, 6]) * normal).sum(1) / np.linalg.norm(normal, axis=1) - 0.5
    np.testing.assert_allclose(10 * table("run/COLVAR")["pucker"], height, atol=1e-5)
    metad, hills, weights = load("run"), table("run/HILLS"), reweight("run", discard=0).weights
    np.testing.assert_allclose(metad.cvs(torch.tensor(x))[:, 0], height, atol=1e-9)
    assert metad.n_hills == 6
    assert weights.max() > 1.1 * weights.min()

    del KINDS["height"]
    bare = load("run")
    assert isinstance(bare.cvs.members[0], Variable)
    values = torch.tensor(height[:, None])
    torch.testing.assert_close(bare.bias(values), metad.bias(values))
    np.testing.assert_allclose(reweight("run", discard=0).weights, weights)
    assert main(["pmf", "run", "--cv", "pucker"]) == main(["report", "run"]) == 0
    assert main(["export", "run", "--output", "bias.pt", "--input", "positions"]) == 1
    assert (
        main(
            [
                "export",
                "run",
                "--output",
                "bias.pt",
                "--input",
                "positions",
                "--config",
                "config.toml",
            ]
        )
        == 0
    )
    torch.testing.assert_close(torch.jit.load("bias.pt")(torch.tensor(x)), metad(torch.tensor(x)))

    script = resumed("at-40", "run 20\n")
    assert "offset" in refusal(capfd, script, config.replace("0.05 nm", "0.06 nm"), "--resume")
    run(script, config, "--resume")
    np.testing.assert_allclose(table("run/HILLS")["pucker"], hills["pucker"], atol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('code = "my_cvs.py"', "", "unknown kind 'height'"),
        ("my_cvs.py", "other.py", "code: other.py: no such file"),
        ("offset =", "ofset =", "did you mean 'offset'"),
        ("0.05 nm", "1 eV", "offset: 'eV' is not a unit of length"),
        ("[7, 11,", "[11,", "expected a list of 4"),
        ("[7, 11,", "[[7, 8], 11,", "one atom for each site"),
        ("offset=0.0", "*, offset, power", "class Height refused it.*power"),
        ("import torch\n", "import torch\nimport absent\n", "my_cvs.py, line 2: ModuleNotFound"),
        ('kind = "height"\n    q', 'kind = "angle"\n    q', "'angle' is built in"),
        ('{"offset": "length"}', '{"offset": "lenght"}', "did you mean 'length'"),
    ],
)
def test_mistakes_in_a_kind_or_its_table(old, new, message):
    Path("my_cvs.py").write_text(CODE.replace(old, new))
    Path("config.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(InputError, match=f"^config.toml: .*{message}"):
        Config("config.toml")


def test_a_kind_comes_back_with_every_argument_or_not_at_all():
    class Power(CollectiveVariable):
        kind = "power"

        def __init__(self, name, atoms, power=1, shape=None):
            super().__init__(name, atoms, (0, 99))
            self.power, self.shape = power, shape or abs

        def measure(self, points, box):
            return self.shape(points[..., 0, :1]) ** self.power

    cv = Power("p", np.array([2]), 3)
    assert stored(copy.deepcopy(cv))(POINTS) == abs(POINTS[2, 0]) ** 3
    assert isinstance(stored(Power("p", [2], shape=torch.cos)), Variable)
    description = describe([cv])
    Power.__init__ = lambda self, name: None
    with pytest.warns(MetadynamicsWarning, match="kind 'power' has changed"):
        assert isinstance(rebuild(description)[0], Variable)


class Doubled(Distance):
    def measure(self, points: torch.Tensor, box: torch.Tensor | None) -> torch.Tensor:
        return 2 * torch.linalg.vector_norm(self.links(points, box), dim=-1)


class Bond(Distance):
    def __init__(self, first, is_reweighted=False):
        super().__init__("d", (first, Centre([2, 3])), (0, 20))
        if is_reweighted:
            self.shares[1, 1:] = torch.tensor([0.9, 0.1])


def test_a_subclass_never_comes_back_as_its_parent():
    plain, doubled, patched = (cls("d", (0, 1), (0, 20)) for cls in (Distance, Doubled, Distance))
    patched.measure = doubled.measure
    for cv in (doubled, patched, Bond(0, is_reweighted=True)):
        again = stored(cv)
        assert (type(again), again.axes) == (Variable, cv.axes)
        with pytest.raises(InputError, match="found a Variable"):
            checked_like([again], None)
        assert not Evaluator(TTMetadynamics([cv], 1, 1, 8, 1)).kernel_address
        with pytest.raises(TypeError, match="the kernel has no form"):
            CompiledCVs([cv], np.arange(4))
    assert stored(Bond(0))(POINTS) == Bond(0)(POINTS)
    # Neither may resume the other's run.
    assert list(differences(describe([plain]), describe([doubled])))
    assert list(differences(describe([doubled]), describe([plain])))

    metad = TTMetadynamics([doubled], 1, 1, 8, 1)
    metad.deposit(doubled(POINTS))
    export(metad, "bias.pt", input="positions")
    assert torch.jit.load("bias.pt")(POINTS).item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("field", ["family", "kind"])
def test_the_kernel_gives_nan_for_a_kind_that_it_does_not_know(field):
    evaluator = Evaluator(TTMetadynamics([Distance("d", (0, 1), (0, 9))], 1, 1, 8, 1))
    evaluator.positions[:] = POINTS[:2]
    evaluator.evaluate()
    evaluator._cvs.plan_fields["cvs"][field] = 99
    evaluator.evaluate()
    assert np.isnan([evaluator.values[0], evaluator.energy]).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, box: length(x).detach(), "no gradient in the positions"),
        (lambda x, box: length(x).detach() + 0 * x.sum(), "no gradient in the positions"),
        (lambda x, box: torch.tensor(length(x).tolist()), "no gradient in the positions"),
        (lambda x, box: torch.tensor(x.numpy().sum((1, 2))), "requires grad"),
        (lambda x, box: length(x) + x[:, 3].detach().norm(), "wrong gradient in the positions"),
        (lambda x, box: length(x) / box[:, 0, 0].detach(), "no gradient in the box"),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_false_gradient_is_refused_unless_it_exerts_no_force(function, message, dtype):
    def outputs(x, box):
        return torch.stack([length(x), function(x.to(dtype), box.to(dtype)).double()], dim=1)

    cvs = [Distance("d", (0, 1)), TorchCV(["good", "bad"], outputs, pass_box=True)]
    with pytest.raises(InputError, match=message):
        check_at_start(cvs, POINTS, BOX)
    check_at_start(cvs, POINTS, BOX, acting=["d"])


def test_a_detached_cv_is_refused_where_it_is_flat():
    scale = torch.ones((), requires_grad=True)
    check_at_start([TorchCV("c", lambda x: (0.1 - length(x)).relu())], POINTS, BOX)
    with pytest.raises(InputError, match="'c' has no gradient"):
        check_at_start([TorchCV("c", lambda x: scale * (length(x) < 0.1))], POINTS, BOX)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_true_gradients_pass_in_float32_at_kinks_and_in_any_unit(seed):
    torch.manual_seed(seed)
    unit, layers = [1, 0.1, 100][seed % 3], torch.nn
    network = layers.Sequential(layers.Flatten(), layers.Linear(24, 16), layers.ReLU())
    network.append(layers.Linear(16, 3))
    functions = [
        lambda x: torch.pdist(x[0]).min()[None],
        lambda x: torch.sigmoid(50 * (9 - length(x).float() / unit)),
        lambda x: torch.sigmoid(5 * (3.5 - length(x).float() / unit)),
        lambda x: 1000 + length(x.float()) / unit,
        lambda x: torch.atan2(x[:, 0, 1] - x[:, 4, 1], x[:, 0, 0] - x[:, 4, 0]),
    ]
    cvs = [TorchCV(f"f{k}", f, atoms=range(8)) for k, f in enumerate(functions)]
    cvs += [TorchCV(["u", "v", "w"], network), Doubled("d", (0, 7))]
    cvs += [TorchCV("volume", lambda x, box: torch.linalg.det(box.float()), pass_box=True)]
    cube = torch.cartesian_prod(*[torch.arange(2.0)] * 3) + 10 * seed
    check_at_start(cvs, unit * cube, 12 * unit * torch.eye(3))
