"""Mistakes get a short message before dynamics, and faults stop the run."""

import sys
from pathlib import Path

import pytest
import torch
from helpers import contents, table
from systems import CONFIG, FIX, START, arguments, refusal, run

from torch_ttmetad import load
from torch_ttmetad.cli.main import main

SHAKE = "fix rigid all shake 1e-6 50 0 m 1.008\n"
# A branch keeps the text from showing the mistake, so that only LAMMPS can.
HIDDEN = 'if "1" then "print hidden"\n'
GROUPS = "group gone id 1\ngroup few id 1:12\ngroup gone delete\n"
GOOD = f"{START}{FIX}run 30\n"
LEARNED = GOOD.replace(FIX, FIX.replace("ttmetad", "potential") + FIX)


@pytest.mark.parametrize(
    ("script", "config", "message"),
    [
        (
            GOOD,
            CONFIG.replace("pace", "paec"),
            "config.toml: [metadynamics]: unknown key 'paec'; did you mean 'pace'?",
        ),
        (
            GOOD,
            CONFIG.replace("11, 17", "11, 99"),
            "CV 'psi': atoms: atom 99 is not in the system, which has 22",
        ),
        (f"{START}run 30\n{FIX}run 30\n", CONFIG.replace("11, 17", "11, 99"), "atom 99 is not in"),
        (GOOD, CONFIG.replace("11, 17", "11, 11"), "CV 'psi': atoms: atom 11 is repeated"),
        (GOOD, CONFIG.replace("0.25", "15"), "looks like degrees"),
        (GOOD, CONFIG.replace("bias_factor = 8", "bias_factor = 1"), "above 1"),
        (
            GOOD.replace("fix ttmetad all", f"{GROUPS}fix ttmetad few"),
            CONFIG,
            "atom 17 is not in the group 'few'",
        ),
        (f"{START}# {FIX}run 30\n", CONFIG, f"add this line before any fix shake: {FIX}"),
        (
            f"{START}{FIX.replace('1 1', '5 1')}run 30\n",
            CONFIG,
            "found 'fix ttmetad all external pf/callback 5 1'",
        ),
        (f"{START}{SHAKE}run 30\n{FIX}run 30\n", CONFIG, "comes after fix rigid (shake)"),
        (f"{START}{HIDDEN}{SHAKE}{FIX}run 30\n", CONFIG, "comes after fix rigid (shake)"),
        (f"{START}{FIX}run_style respa 2 2\nrun 30\n", CONFIG, "run_style respa"),
        (f"{START}{HIDDEN}{FIX}run_style respa 2 2\nrun 30\n", CONFIG, "run_style respa"),
        (GOOD.replace("units real", "units si"), CONFIG, "expected real, metal, lj, found si"),
        (GOOD.replace("units real", "units lj"), CONFIG, "height: expected a bare number"),
        (
            f"{START}{FIX}pair_stile zero\nrun 30\n",
            CONFIG,
            "ERROR: Unknown command: pair_stile zero",
        ),
        (f"{START}{FIX}jump SELF nowhere\n", CONFIG, "label 'nowhere' is not in"),
        (f"{START}{FIX}include absent.inc\n", CONFIG, "absent.inc: cannot be read"),
        (GOOD, CONFIG + "[walkers]\ncount = 2\n", "mpiexec -n 2"),
        (GOOD, f'units = "metal"{CONFIG}', "the config is in eV and angstrom, but the script in"),
        (GOOD, f'units = "reel"{CONFIG}', "did you mean 'real'?"),
        (GOOD, CONFIG.replace("sigma = 0.25", "bias = false"), "so no hill can fall"),
        (GOOD, CONFIG.replace("sigma = 0.25", 'bias = "no"'), "expected true or false"),
        (GOOD, CONFIG.replace("sigma", 'weights = "charge"\nsigma'), 'expected "mass"'),
        (GOOD, CONFIG.replace("[5, 7,", "[[], 7,"), "expected one or more atoms"),
        (GOOD, CONFIG.replace("[5, 7,", '["group absent", 7,'), "group 'absent'"),
        (GOOD, f"output = 5{CONFIG}", "expected a table, found 5"),
        (GOOD, f"{CONFIG}[multithermal]\nmax_temperature = 200", "more than the temperature"),
        (LEARNED, f"{CONFIG}[potential]\nspin = 1", "one of the keys 'file' and 'factory'"),
        (LEARNED, f'{CONFIG}[potential]\nfactory = "a.py:b"', "found no file 'a.py'"),
        (LEARNED, f'{CONFIG}[potential]\nfile = "a.pt"', "a.pt: no such file"),
        (f"include in.lammps\n{GOOD}", CONFIG, "includes are nested"),
    ],
)
def test_a_mistake_is_told_before_dynamics_and_leaves_no_run(capfd, script, config, message):
    assert message in refusal(capfd, script, config)
    assert not Path("run").exists()
    assert not Path("log.lammps").exists() or "for 30 steps" not in Path("log.lammps").read_text()


def test_a_folder_that_holds_a_run_and_the_old_log_are_left_alone(capfd):
    run(GOOD)
    before = contents(".")
    assert "run already holds a run" in refusal(capfd, GOOD)
    assert contents(".") == before


@pytest.mark.parametrize(
    ("options", "flags", "message"),
    [
        (["--frozen"], [], "--start-from"),
        (["--resume"], [], "run: expected a ttmetad run folder"),
        (["--device", "abacus"], [], "found 'abacus'"),
        (["--bias", "config.toml"], [], "expected a TorchScript file"),
        ([], ["-in", "other"], "first argument"),
        (["--out", "config.toml/run"], [], "is no writable folder"),
    ],
)
def test_bad_flags(capfd, options, flags, message):
    assert message in refusal(capfd, GOOD, CONFIG, *options, flags=flags)


def test_without_lammps_the_message_says_how_to_get_it(capfd, monkeypatch):
    monkeypatch.setitem(sys.modules, "lammps", None)
    assert "not installed; install this package with its extra" in refusal(capfd, GOOD)


def test_a_nan_stops_the_run_and_keeps_the_hills(capfd):
    config = CONFIG + '[[cv]]\nname = "x"\nkind = "position"\natoms = [1]\ncomponent = "x"\n'
    config += 'bias = false\n[[cv]]\nname = "r"\nkind = "formula"\nformula = "sqrt(15 - x)"\n'
    config += 'bias = false\n[[wall]]\ncv = "r"\nupper = 1\nkappa = 1e-6\n'
    script = f"{GOOD}set atom 1 x 16\nrun 30\nprint late file late.txt\n"
    assert "step 30: CV 'r' is NaN" in refusal(capfd, script, config)
    assert not Path("late.txt").exists()
    assert load("run").n_hills == 3


class FailsLater(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, x):
        self.calls += 1
        if self.calls > 29:
            raise RuntimeError("out of patience")
        return (x[:, 0] - x[:, 1]).square().sum(-1).sqrt()


def test_an_exception_in_the_callback_stops_the_run_at_once(capfd):
    torch.jit.script(FailsLater()).save("cv.pt")
    cv = '[[cv]]\nname = "n"\nkind = "torchscript"\nfile = "cv.pt"\natoms = [1, 9]\nbias = false\n'
    assert main(arguments(f"{START}{FIX}run 1000\nrun 1000\n", CONFIG + cv)) == 1
    assert "out of patience" in capfd.readouterr().err
    assert len(table("run/HILLS")["time"]) == 2
    assert Path("log.lammps").read_text().count("Loop time") == 1
    assert "for 26 steps" in Path("log.lammps").read_text()
