"""What each release stored still opens. The samples are frozen: add new ones, never edit them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, table
from systems import FIX, START, refusal, resumed, run, run_mpi
from two_atoms import Ase, TorchSim, bias_on

from torch_ttmetad import InputError, ParallelBias, TTMetadynamics, load, reweight, run_langevin
from torch_ttmetad.cli.main import main
from torch_ttmetad.models import TorsionChain
from torch_ttmetad.store.run_folder import RunFolder

SAMPLES = sorted(path.parent for path in ROOT.glob("tests/samples/*/expected.json"))
pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def expected(request):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    values = json.loads(Path("expected.json").read_text())
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}


def test_the_run_folder_gives_its_bias_and_its_frames(expected):
    metad = load("run")
    torch.testing.assert_close(metad.bias(expected["points"]), expected["bias"])
    assert (metad.n_hills, len(metad.compressions), metad.logged.names) == (12, 1, ["size"])
    ensemble = reweight("run", discard=0)
    np.testing.assert_allclose(ensemble.values[:, 2], 10 * table("run/COLVAR")["d"])


def test_the_run_folder_resumes(expected):
    hills = table("run/HILLS")
    run(resumed("at-90.restart", "run 30\n"), Path("config.toml").read_text(), "--resume")
    for name, column in table("run/HILLS").items():
        np.testing.assert_allclose(column, hills[name], atol=1e-4)


def test_the_state_dict_loads(expected):
    metad = load("run")
    metad.deposit(expected["points"])
    metad.load_state_dict(torch.load("state.pt", weights_only=True))
    torch.testing.assert_close(metad.bias(expected["points"]), expected["bias"])


def test_the_exported_file_evaluates_and_drives_lammps(expected):
    found = torch.jit.load("bias.pt")(expected["points"])
    torch.testing.assert_close(found, expected["bias"] + expected["walls"])
    config = Path("config.toml").read_text().partition("[[wall]]")[0]
    run(f"{START}{FIX}run 10\n", config, "--bias", "bias.pt", out="driven")
    rows, metad = table("driven/COLVAR"), load("run")
    in_angstrom = {"d": 10 * rows["d"], "size": 10 * rows["size"]}
    values = torch.tensor(np.array([(rows | in_angstrom)[a.name] for a in metad.all_axes]).T)
    energy = metad.bias(values[:, :3]) + metad.walls(values)
    np.testing.assert_allclose(rows["ttmetad.bias"], 4.184 * energy, rtol=1e-3)
    assert energy.min() > 0


def recorded(name):
    return json.loads(Path(f"{name}.json").read_text())


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def test_whole_modules_evaluate_and_learn_as_they_did(expected):
    known = recorded("modules")
    positions, box = doubles(known["positions"]), doubles(known["box"])
    for name, metad in torch.load("modules.pt", weights_only=False).items():
        assert metad.n_hills == known[name]["n_hills"]
        for module in (metad, torch.jit.script(metad)):
            torch.testing.assert_close(module(positions, box), doubles(known[name]["energy"]))
        moving = positions.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(metad(moving, box).sum(), moving)
        torch.testing.assert_close(-gradient, doubles(known[name]["forces"]))
        metad.load_state_dict(metad.state_dict())
        metad.deposit(metad.cvs(positions, box))
        after = doubles(known[name]["energy_after_deposit"])
        torch.testing.assert_close(metad(positions, box), after)


def test_the_folder_from_compress_gives_its_bias_and_its_pmf(expected, capsys):
    known = recorded("compressed")
    bias = load("compressed").bias(doubles(known["points"]))
    torch.testing.assert_close(bias, doubles(known["bias"]))
    assert main(["pmf", "compressed", "--cv", "phi", "--bins", "12"]) == 0
    table = np.loadtxt(capsys.readouterr().out.splitlines())
    np.testing.assert_allclose(table[:, 1], known["pmf"], atol=2e-4)


def test_the_folder_of_two_walkers_gives_its_weights_and_resumes(expected):
    known, hills = recorded("walkers"), table("walkers/HILLS")
    torch.testing.assert_close(
        load("walkers").bias(doubles(known["points"])), doubles(known["bias"])
    )
    np.testing.assert_allclose(reweight("walkers", discard=0).weights, known["weights"], rtol=1e-4)
    script = resumed("at-50.${walker}.restart", "run 30\n")
    run_mpi(2, script, Path("walkers.toml").read_text(), "--resume", out="walkers")
    for name, column in table("walkers/HILLS").items():
        np.testing.assert_allclose(column, hills[name], atol=1e-4)


def test_a_batch_of_version_2_resumes():
    shutil.copytree(ROOT / "tests/samples/version-2", ".", dirs_exist_ok=True)
    chain, pairs = TorsionChain(3), ParallelBias(blocks="pairs")
    metad = TTMetadynamics(chain.variables(), 0.8, 0, 12, 1.0, parallel_bias=pairs)
    options = {"steps": 20, "timestep": 0.1, "pace": 5, "resume": True}
    last = run_langevin(metad, chain, torch.zeros(2, 3).double(), "langevin", **options)
    np.testing.assert_allclose(last, recorded("langevin")["positions_at_20"], atol=1e-4)


def test_an_old_folder_does_not_resume_with_blocks(capfd):
    shutil.copytree(SAMPLES[0], ".", dirs_exist_ok=True)
    config = Path("config.toml").read_text() + 'height = "1 kJ/mol"\nblocks = "pairs"\n'
    message = refusal(capfd, resumed("at-90.restart", "run 30\n"), config, "--resume")
    assert "parallel_bias blocks was None" in message


def test_a_newer_format_and_pickled_code_are_refused(expected):
    latest = max(Path("run/state").glob("bias-*"))
    np.savez(latest, **dict(np.load(latest)) | {"version": np.array([print], dtype=object)})
    with pytest.raises(InputError, match="allow_pickle"):
        load("run")
    settings = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(settings | {"format": 99}))
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        load("run")


def test_a_pickled_calculator_and_model_of_version_2_evaluate_and_record():
    stored = torch.load(ROOT / "tests/samples/version-2/engines.pt", weights_only=False)
    ase, torchsim = Ase(bias_on()), TorchSim(bias_on())
    ase.atoms.calc, ase.atoms.positions, _ = stored["Ase"]
    torchsim.model, torchsim.now.positions = stored["TorchSim"][0], doubles(stored["TorchSim"][1])
    for name, simulation in (("Ase", ase), ("TorchSim", torchsim)):
        assert simulation.state()[1] == pytest.approx(stored[name][2])
        with simulation.record(name):
            simulation.run(4)
        assert load(name).n_hills == 2 + 1


def test_a_ladder_and_an_unbiased_run_of_version_3_open_and_resume():
    shutil.copytree(ROOT / "tests/samples/version-3", ".", dirs_exist_ok=True)
    known, rows = recorded("ladder"), table("ladder/COLVAR")
    fresh = RunFolder("ladder").new_metadynamics()
    fresh.load_state_dict(torch.load("state.pt", weights_only=True))
    for metad in (load("ladder"), fresh, torch.load("module.pt", weights_only=False)):
        torch.testing.assert_close(metad.bias(doubles(known["points"])), doubles(known["bias"]))
        torch.testing.assert_close(
            metad.scale(doubles(known["energies"])), doubles(known["scales"])
        )
    hot = reweight("ladder", kT=2 * fresh.kT)
    np.testing.assert_allclose(hot.weights, known["hot_weights"], rtol=1e-4, atol=1e-12)
    assert "canonical fluctuations" in hot.warnings()[0]
    config = Path("ladder.toml").read_text()
    run(
        resumed("at-6000.restart", known["dynamics"] + "run 100\n"),
        config,
        "--resume",
        out="ladder",
    )
    for name, column in table("ladder/COLVAR").items():
        np.testing.assert_allclose(column[-1], rows[name][len(column) - 1], rtol=1e-3, atol=1e-3)
    plain = reweight("unbiased", discard=0)
    assert plain.names == ["phi"] and plain.effective_sample_size == pytest.approx(11)
