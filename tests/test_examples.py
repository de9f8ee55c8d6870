"""Every example, in a short form."""

import runpy
import sys
from pathlib import Path

import pytest
from helpers import EXAMPLES

from torch_ttmetad import load
from torch_ttmetad.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
CONFIGS = sorted(
    path.relative_to(EXAMPLES)
    for path in EXAMPLES.glob("*/*.toml")
    if path.parent.name != "inside_lammps"  # has a test of its own
)
PROGRAMS = sorted(path.name for path in EXAMPLES.glob("*.py") if path.name != "build_peptides.py")


@pytest.mark.parametrize("config", CONFIGS, ids=str)
def test_lammps_example(config, monkeypatch):
    out = Path("run").absolute()
    monkeypatch.chdir(EXAMPLES / config.parent)
    steps = 100 if config.parent.name == "ani_dipeptide" else 1000
    flags = f"-screen none -log none -var steps {steps}".split()
    assert main(["run", "in.lammps", "--config", config.name, "--out", str(out), "--", *flags]) == 0
    assert load(out).n_hills >= 2


@pytest.mark.parametrize("program", PROGRAMS)
def test_python_example(program, monkeypatch, capsys):
    extra = ["--rounds", "1"] if program == "learn_a_cv.py" else []
    monkeypatch.setattr(sys, "argv", [program, "--steps", "500", *extra])
    runpy.run_path(str(EXAMPLES / program), run_name="__main__")
    assert "kT" in capsys.readouterr().out
    assert any(load(path.parent).n_hills for path in Path("run").rglob("run.json"))
