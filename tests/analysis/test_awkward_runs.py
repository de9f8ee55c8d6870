"""Runs that went wrong or were damaged, and questions that a run cannot answer."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import angles

from torch_ttmetad import (
    InputError,
    MetadynamicsWarning,
    Pool,
    Sketch,
    TTMetadynamics,
    Variable,
    Wall,
    load,
    reweight,
    run_langevin,
)
from torch_ttmetad.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_ttmetad.MetadynamicsWarning")
X, Y = Variable("x", (-9, 9), quantity="length"), Variable("y", (-9, 9))


def well(x):
    return x.square().sum(-1) / 2


def sample(metad, out="run", potential=well, start=None, steps=100, seed=0):
    start = torch.zeros(8, len(metad.all_cvs)) if start is None else start
    run_langevin(metad, potential, start, out, steps=steps, timestep=0.2, pace=5, seed=seed)


def report():
    assert main(["report", "run"]) == 0
    return Path("run/report.html").read_text()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wells")
    for seed in (0, 1):
        metad = TTMetadynamics([X, Y], 0.5, 0.01, 3, 1.0, length_unit="nm")
        sample(metad, folder / str(seed), seed=seed)
    return folder / "0", folder / "1"


def test_the_report_of_an_unbiased_run_has_its_walls_and_no_hills(capsys):
    walls = [Wall("x", kappa=2, lower=-1, upper=1.5)]
    units = {"energy_unit": "kJ/mol", "length_unit": "nm"}
    sample(TTMetadynamics([], kT=1.0, logged=[X], walls=walls, **units))
    page = report()
    assert "below -1 and above 1.5 nm, kappa 2 kJ/mol per square nm" in page
    assert "a hill every" not in page
    assert main(["pmf", "run", "--cv", "x"]) == 0
    assert "no bias" in capsys.readouterr().out


def test_a_cv_that_never_came_within_its_bounds_is_named_everywhere():
    sample(TTMetadynamics([X, Variable("far", (50, 60))], 0.5, 0.01, 3, 1.0))
    ensemble = reweight("run")
    assert "outside the PMF: far (100%)" in " ".join(ensemble.warnings())
    assert "outside its bounds" in report()
    for ask in (lambda: ensemble.pmf("far"), ensemble.states):
        with pytest.raises(InputError, match="no frame lies within the bounds of far"):
            ask()


def test_compressions_that_lost_the_hills_get_a_warning():
    metad = TTMetadynamics(angles(4), 0.4, 5.0, 50, 1.0, sketch=Sketch(max_rank=1, every=80))
    sample(metad, potential=lambda x: 0 * x.sum(-1))
    assert "2 of 2 compressions were inexact" in " ".join(reweight("run").warnings())


def test_states_that_no_walker_passed_between_are_marked():
    for seed in (0, 1):
        metad = TTMetadynamics([], kT=1.0, logged=angles(1))
        start = torch.tensor([[-1.5], [1.5]] * 4)
        sample(metad, f"run-{seed}", lambda x: 6 * (2 * x[:, 0]).cos(), start, seed=seed)
    with pytest.warns(MetadynamicsWarning, match="round trips"):
        states = Pool(["run-0", "run-1"]).states()
    assert len(states) == 2
    assert states.plot().get_legend().get_texts()[0].get_text() == "fewer than 5 round trips"


NEAR, FAR = {"x": (-1, 1)}, {"x": (8, 9)}
QUESTIONS = {
    r"no frame lies in the region .*; x ran from -\d\.\d+ to \d\.\d+ nm": lambda runs: reweight(
        runs[0]
    ).free_energy_difference(NEAR, FAR),
    "no frame of any run lies in": lambda runs: Pool(runs).free_energy_difference(NEAR, FAR),
    "expected a mapping": lambda runs: reweight(runs[0]).free_energy_difference((0, 1), NEAR),
    r"expected \(low, high\)": lambda runs: Pool(runs).free_energy_difference({"x": 1}, NEAR),
    "the lower end first": lambda runs: Pool(runs).free_energy_difference({"x": (2, 1)}, NEAR),
    "one or two CVs, found 0": lambda runs: reweight(runs[0]).pmf(),
    "both points in the same CVs": lambda runs: reweight(runs[0]).path({"x": 0}, {"y": 0}),
    "expected a finite number": lambda runs: reweight(runs[0]).path({"x": "inf"}, {"x": 0}),
    "did you mean 'simple'": lambda runs: reweight(runs[0], method="simpel"),
    "has no ladder": lambda runs: reweight(runs[0], kT=2.0),
    "a run of LAMMPS, ASE or OpenMM|a batch": lambda runs: reweight(runs[0]).weigh_trajectory(None),
}


@pytest.mark.parametrize("message", QUESTIONS)
def test_a_question_without_an_answer(runs, message):
    with pytest.raises(InputError, match=message):
        QUESTIONS[message](runs)


def edit(name, pattern, replacement):
    path = Path("run", name)
    path.write_text(re.sub(pattern, replacement, path.read_text(), flags=re.MULTILINE))


def without_kt():
    settings = json.loads(Path("run/run.json").read_text())
    del settings["metadynamics"]["kT"]
    Path("run/run.json").write_text(json.dumps(settings))


DAMAGE = {
    "COLVAR has no rows yet": lambda: edit("COLVAR", r"^[^#].*\n", ""),
    "COLVAR.*could not convert": lambda: edit("COLVAR", r"\n\Z", "\n 1 2 3 y 4\n"),
    "COLVAR.*finite numbers": lambda: edit("COLVAR", r"\n\Z", "\n 1 2 3 nan 4\n"),
    "COLVAR.*No such file": lambda: Path("run/COLVAR").unlink(),
    r"run\.json.*kT": without_kt,
    "bias-0+.npz.*no such file": lambda: [p.unlink() for p in Path("run/state").glob("bias-*")],
    r"hills\.bin.*or more records": lambda: Path("run/state/hills.bin").write_bytes(b""),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_file_is_named(runs, message):
    shutil.copytree(runs[0], "run")
    DAMAGE[message]()
    with pytest.raises(InputError, match=message):
        load("run"), reweight("run")


def test_a_wrong_flag_is_one_line(runs, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["pmf", str(runs[0]), "--cv", "x", "--temperature", "-5"])
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: argument --temperature") and "--help" in line


def test_a_closed_pipe_ends_the_command_quietly(runs):
    words = ["pmf", runs[0], "--cv", "x", "--cv", "y", "--bins", "200"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "torch_ttmetad", *words], **pipes) as process:
        process.stdout.close()
        assert b"Pipe" not in process.stderr.read()
    assert process.returncode == 141
