"""Every example, in a short form."""

import re
import runpy
import shutil
import sys
import warnings
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from helpers import EXAMPLES, ROOT

from torch_ttmetad import MetadynamicsWarning, load, reweight
from torch_ttmetad.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
WITH_TESTS_OF_THEIR_OWN = ("inside_lammps", "copper_vacancy", "proton_transfer")
CONFIGS = sorted(
    path.relative_to(EXAMPLES)
    for path in EXAMPLES.glob("*/*.toml")
    if path.parent.name not in WITH_TESTS_OF_THEIR_OWN
)
# The CV whose free energy is printed, and where the well in which the run starts lies.
ENGINE_PROGRAMS = {
    "with_ase.py": ("y", (0.5, 1.0)),  # the fcc site, at 0.74 angstrom
    "with_openmm.py": ("phi", (-2.9, -0.7)),
    "with_torchsim.py": ("ends", (3.4, 4.4)),  # Lennard-Jones's minimum, at 3.82 angstrom
}


@pytest.mark.parametrize("config", CONFIGS, ids=str)
def test_lammps_example(config, monkeypatch, capfd):
    out = Path("run").absolute()
    monkeypatch.chdir(EXAMPLES / config.parent)
    steps = 100 if config.parent.name == "ani_dipeptide" else 1000
    flags = f"-screen none -log none -var steps {steps}".split()
    assert main(["run", "in.lammps", "--config", config.name, "--out", str(out), "--", *flags]) == 0
    assert load(out).n_hills >= 2
    assert "warning:" not in capfd.readouterr().err


def hurried_run(example, steps, pace):
    """The example as it is, but for more frequent hills."""
    shutil.copytree(EXAMPLES / example, ".", dirs_exist_ok=True)
    config = Path("config.toml")
    config.write_text(re.sub(r"pace = \d+", f"pace = {pace}", config.read_text()))
    flags = f"-screen none -log none -var steps {steps}".split()
    assert main(["run", "in.lammps", "--config", "config.toml", "--out", "run", "--", *flags]) == 0
    return reweight("run")


def test_the_vacancy_s_barrier_is_near_the_static_one():
    pmf = hurried_run("copper_vacancy", steps=15000, pace=10).pmf("hop", bins=21)
    (x,), energy = pmf.centres, pmf.free_energy * load("run").kT
    wells = [np.argmin(np.where(side * x > 0, energy, np.inf)) for side in (-1, 1)]
    np.testing.assert_allclose(x[wells], [-1.25, 1.25], atol=0.3)
    # 0.714 eV by a constrained minimisation in plain LAMMPS. Runs this short scatter by 0.07.
    assert energy[10] - energy[wells].mean() == pytest.approx(0.714, abs=0.25)


def test_the_proton_passes_and_binds_as_closely_to_the_other_oxygen():
    ensemble = hurried_run("proton_transfer", steps=1000, pace=2)
    assert ensemble.names == ["transfer", "d1", "d2"]
    transfer, d1, d2 = ensemble.values.T
    np.testing.assert_allclose(transfer, d1 - d2, atol=1e-4)
    before, after = np.median(d1[transfer < -0.5]), np.median(d2[transfer > 0.5])
    np.testing.assert_allclose([before, after], 0.975, atol=0.05)  # angstrom, when relaxed


def test_the_proton_s_traced_model_is_torchani_s():
    example = runpy.run_path(str(EXAMPLES / "proton_transfer" / "ani.py"))
    whole = example["torchani"].models.ANI1ccx()[0]
    del whole[-1]
    species = torch.tensor([["HCNO".index(element) for element in example["ELEMENTS"]]])
    lines = (EXAMPLES / "proton_transfer" / "malonaldehyde.data").read_text().splitlines()
    atoms = torch.tensor(np.loadtxt(lines[-9:]))
    assert ["HCO"[int(kind) - 1] for kind in atoms[:, 1]] == list(example["ELEMENTS"])
    noise = torch.randn(9, 3, generator=torch.Generator().manual_seed(0))
    positions = (1.2 * atoms[:, 2:] + 0.1 * noise).requires_grad_()  # past both cutoffs
    found = example["build"]()(positions, atoms[:, 1].long(), torch.zeros(3, 3).double())
    expected = whole((species, positions[None].float())).energies[0]
    assert found.item() == pytest.approx(expected.item(), abs=1e-6)
    gradients = [torch.autograd.grad(energy, positions)[0] for energy in (found, expected)]
    np.testing.assert_allclose(*gradients, atol=1e-5)


@pytest.fixture
def run_program(monkeypatch, capsys):
    """Gives what the program printed, and its globals. It may warn only of being too short."""

    def run(program, flags):
        monkeypatch.setattr(sys, "argv", [program, *flags.split()])
        with warnings.catch_warnings(
            record=True, action="always", category=MetadynamicsWarning
        ) as told:
            names = runpy.run_path(str(EXAMPLES / program), run_name="__main__")
        messages = [str(each.message) for each in told if each.category is MetadynamicsWarning]
        assert [text for text in messages if "run longer" not in text] == []
        return capsys.readouterr().out, names

    return run


def test_no_program_is_left_out():
    others = {"build_peptides.py", "conformers.py", "learn_a_cv.py", "torsion_chain.py"}
    assert {path.name for path in EXAMPLES.glob("*.py")} == {*ENGINE_PROGRAMS, *others}


@pytest.mark.parametrize("program", ENGINE_PROGRAMS)
def test_an_engine_s_program_prints_its_run_s_free_energy(program, run_program):
    name, (low, high) = ENGINE_PROGRAMS[program]
    out, _ = run_program(program, f"--steps {5000 if 'openmm' in program else 500}")
    printed = np.array(re.search(r"in kT: \[(.*)\]", out, re.DOTALL)[1].split(), dtype=float)

    ensemble, metad = reweight("run"), load("run")
    column = ensemble.names.index(name)
    axis = metad.cvs.axes[column]
    edges = np.linspace(axis.lower, axis.upper, 13)
    shares = np.histogram(ensemble.values[:, column], edges, weights=ensemble.weights)[0]
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(printed, np.log(shares.max() / shares), atol=0.051)
    assert low < edges[printed.argmin() :][:2].mean() < high
    assert metad.n_hills >= 10


def test_the_conformers_are_listed_and_written_as_the_page_shows(run_program):
    out, example = run_program("conformers.py", "400")
    anti = example["states"][0]
    assert out.startswith(example["states"].table())
    angle = ase.io.read("conformers/state-1.xyz").get_dihedral(0, 1, 2, 3)
    assert angle == pytest.approx(180, abs=25) and abs(anti.centre["torsion_1_2"]) > 2.8
    code = (EXAMPLES / "conformers.py").read_text().partition("\n\n")[2]
    assert code in (ROOT / "docs/conformers.md").read_text()


def test_the_torsion_chain_comes_near_its_exact_free_energies(run_program):
    out, _ = run_program("torsion_chain.py", "--steps 5000")
    rows = re.findall(r"^x\d: error (\S+) kT over (\d+) bins$", out, re.MULTILINE)
    errors, bins = np.array(rows, dtype=float).T
    assert len(errors) == 6 and errors.max() < 0.5
    assert bins.tolist() == [28, 36] * 3  # all that lie below 8 kT


def test_the_learned_cv_is_biased_and_its_crossings_are_counted(run_program, capsys):
    out, example = run_program("learn_a_cv.py", "--steps 500 --rounds 1")
    plain, biased, exact = out.splitlines()
    assert plain == "plain dynamics: 0 crossings, free-energy difference inf kT"
    assert re.fullmatch(r"round 1: \d+ crossings, free-energy difference \S+ kT", biased)
    assert exact == "exact: 5.40 kT"
    assert [load(f"run/{name}").n_hills for name in ("plain", "round1")] == [0, 128 * 10]

    # So short a round crosses nothing. Here 32 walkers go to the far minimum, and back.
    minima = torch.tensor([[-0.56, 1.44] + [0.0] * 8, [0.62, 0.03] + [0.0] * 8])
    visits = torch.zeros(3, 128, dtype=torch.long)
    visits[1, :32] = 1
    frames = minima[visits.flatten(), None] @ example["ROTATION"].T
    example["describe"]("test", frames, torch.where(visits.flatten() == 1, 0.5, 1.0))
    expected = f"test: 64 crossings, free-energy difference {np.log(352 / 16):.2f} kT\n"
    assert capsys.readouterr().out == expected
