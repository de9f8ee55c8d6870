"""A script does under `ttmetad run` what it does when LAMMPS reads the file itself."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from helpers import table
from hypothesis import given
from hypothesis import strategies as st
from systems import FIX, arguments, open_lammps, printed, refusal, run

from torch_ttmetad import load
from torch_ttmetad.cli.main import main
from torch_ttmetad.lammps_interface.script.commands import Command

CRYSTAL = """
atom_modify map array
lattice fcc 0.9
region box block 0 2 0 2 0 2
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 1.5
pair_coeff * * 1 1
velocity all create 1 5
timestep 0.001
fix move all nve
fix bath all langevin 1 1 1 3
"""
CONFIG = """
temperature = 1
[[cv]]
name = "d"
kind = "distance"
atoms = [1, 2]
bounds = [0, 4]
sigma = 0.2
[metadynamics]
height = 0.5
bias_factor = 8
pace = 5
"""
NO_EFFECT = CONFIG.replace("0.5", "1e-30")
FILES = {
    "numbers": "1.0\n1.001\n1.002\n1.003\n1.004\n",
    "other.in": 'print skipped append seen\nlabel "a b"\nprint other append seen\n',
    "leave.in": 'if "$(step) >= 10" then "jump SELF end"\nprint early append seen\nlabel end\n',
}
SAY = "print $(step) append seen"
SCRIPTS = {
    "a jump in every": "label top\nrun 10 every 5 \"if '$(step) == 10' then 'jump SELF top'\"",
    "a jump silences every": f'run 15 every 5 "{SAY}" "jump SELF end" "{SAY}"\nrun 9\nlabel end',
    "every without set-up": 'variable k loop 9\nrun 13 pre no post no every 5 "next k"\nrun $k',
    "every up to a step": 'variable k loop 9\nrun 3\nrun 14 upto start 0 stop 50 every 4 "next k"',
    "every of no steps": 'variable k loop 9\nrun 0 every 4 "next k"\nrun $k',
    "next inside every": 'variable k loop 2\nlabel top\nrun 3 every 3 "next k"\njump SELF top',
    "a halt ends every": "variable k loop 9\nvariable s equal step\nfix stop all halt 1 v_s > 6\n"
    'run 20 every 5 "next k"\nprint $k append seen',
    "an include in every": 'run 15 every 5 "include leave.in"',
    "keywords of a run in every": 'run 10 every 5 "fix bath all langevin $(ramp(1,1)) 1 1 4" '
    '"print $(elapsed) append seen"',
    "a variable of no word": 'variable no string ""\n${no}\n${no} run 5 ${no}',
    "a variable of a whole line": 'variable line string "run 7 post no"\n${line}',
    "a quoted label": 'jump SELF two\nrun 9\nlabel "two" # here\nrun 5',
    "a jump of two words": 'variable w string "SELF end"\njump $w\nrun 9\nlabel end\nrun 5',
    "a label with a space": "run 5\njump other.in 'a b'",
    "a label as typed": "variable x string b\njump SELF b\nlabel $x\nrun 9\nlabel b\nrun 5",
    "a label inside a branch": 'if 1 then "jump SELF in" "run 9" "label in" "jump SELF out"\n'
    "run 9\nlabel out\nrun 5",
    "side effects": "variable f file numbers\nfix bath all langevin $(next(f)) $(next(f)) 1 4\n"
    'if "$(next(f)) > 9" then "run 9" elif "$(next(f)) > 0" "run 5"\nprint $f append seen',
    "branches in a variable": "variable b string \"then 'jump SELF end'\"\nif 1 $b\nrun 9\n"
    "label end\nrun 5",
    "values are substituted once": "variable x index 'a#b$c'\nvariable p string print\n"
    "$p x append $x\nrun 5",
    "a partition": "partition no 1 run 9\npartition yes * jump SELF end\nrun 9\nlabel end\nrun 5",
    "typographic characters": "jump\u00a0SELF \u201cend\u201d\nrun 9\nlabel end\nrun $(7\u22122)",
    "blank lines in quotes": 'print """a  \n\nb &\nc""" append seen\nrun 5',
    "a file written on the way": "print 'run 5' file other.in\ninclude other.in",
    "a rerun": "dump all all custom 5 path id x y z\nrun 10\nundump all\nrerun path dump x y z\n"
    "run 5",
    "a dynamical matrix": "run 5\ngroup few id 1 2\n"
    "dynamical_matrix few regular 1e-6 file matrix\nrun 5",
    "another folder": "shell mkdir sub\nshell cd sub\nprint 'run 5' file other.in\n"
    "include other.in\nshell cd ..",
}


def hill_steps():
    return np.round(1000 * table("run/HILLS")["time"]).astype(int).tolist()


def outputs(folder, work):
    Path(folder).mkdir()
    with contextlib.chdir(folder):
        for name, text in FILES.items():
            Path(name).write_text(text)
        work()
        ours = ("in.lammps", "config.toml", "log.lammps")
        return {
            p.name: p.read_text() for p in Path().iterdir() if p.is_file() and p.name not in ours
        }


def plain(script):
    Path("in.lammps").write_text(script)
    with contextlib.closing(open_lammps("")) as lmp:
        lmp.file("in.lammps")


def assert_same_as_plain(body):
    body = f"{body}\n{printed('step x[1] vx[2]')}"
    expected = outputs("plain", lambda: plain(CRYSTAL + body))
    assert outputs("biased", lambda: run(CRYSTAL + FIX + body, NO_EFFECT)) == expected
    assert "printed.txt" in expected or "seen" in expected


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_same_files_are_written(name):
    assert_same_as_plain(SCRIPTS[name])


@pytest.mark.parametrize("name", ["side effects", "a variable of no word", "a jump of two words"])
def test_also_on_builds_that_cannot_expand_a_line(monkeypatch, name):
    open_lammps("").close()
    monkeypatch.delattr("lammps.lammps.expand")
    assert_same_as_plain(SCRIPTS[name])


@given(st.lists(st.text("ab $#'\"{}", min_size=1, max_size=5), min_size=1, max_size=4))
def test_words_reach_lammps_unchanged(words):
    words = [w for w in words if '"""' not in w and not ("'" in w and w.endswith('"'))] or ["a"]
    command = Command.from_words(["variable", "v", "index", *words], "")
    assert command.words[3:] == words
    with contextlib.closing(open_lammps(command.text)) as lmp:
        for word in words:
            assert lmp.extract_variable("v") == word
            lmp.command("next v")


def test_our_fix_may_come_and_go_inside_every():
    on, off = f"if '$(step) == 10' then '{FIX.strip()}'", "if '$(step) == 20' then 'unfix ttmetad'"
    run(f'{CRYSTAL}run 30 every 10 "{on}" "{off}"\n', CONFIG)
    assert hill_steps() == [5, 10]


def test_quit_inside_every_saves_the_run_and_gives_its_status():
    script = f"{CRYSTAL}{FIX}run 50 every 10 \"if '$(step) == 20' then 'quit 4'\"\nrun 50\n"
    assert main(arguments(script, CONFIG)) == 4
    assert load("run").n_hills == 4


@pytest.mark.parametrize(("words", "status"), [("quit", 0), ("quit $(1+2)", 3)])
def test_quit_before_the_fix_ends_as_the_script_asks(capfd, words, status):
    assert main(arguments(f"{CRYSTAL}{words}\n{FIX}run 10\n", CONFIG)) == status
    assert "warning: in.lammps: no dynamics ran under fix ttmetad" in capfd.readouterr().err
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("quit now", "quit: expected a status, found 'now'"),
        ("jump SELF a b", "Illegal jump command"),
        ('run 10 every 0 "quit"', "expected 1 or more steps, found '0'"),
        ("run 10 every 5 \"if '$(elapsed) > 5' then quit\"", "split this 'run ... every'"),
        ("prd 10 5 1 1 1 event 1", "prd leaves no single trajectory"),
        ('if 1 then "hyper 10 5 NULL event"', "hyper leaves no single trajectory"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_line(capfd, body, message):
    found = refusal(capfd, f"{CRYSTAL}{FIX}{body}\n", CONFIG)
    assert message in found
    assert "in.lammps:15: " in found


def test_thermostats_are_read_as_lammps_got_them(capfd):
    Path("numbers").write_text("2\n1\n")
    heat = "variable f file numbers\nfix bath all langevin $(next(f)) 1 1 4\n"
    run(f"{CRYSTAL}{FIX}{heat}run 5\n", CONFIG, out="hot")
    assert "in.lammps:16: fix bath holds the temperature at 2," in capfd.readouterr().err
    mend = 'variable T equal 2\nfix bath all langevin v_T 1 1 4\nif 1 then "variable T equal 1"\n'
    run(f"{CRYSTAL}{FIX}{mend}run 5\n", CONFIG, out="mended")
    mend = 'fix bath all langevin 2 2 1 4\nrun 2 every 1 "fix bath all langevin 1 1 1 4"\n'
    run(f"{CRYSTAL}{mend}{FIX}run 5\n", CONFIG)
    assert "warning" not in capfd.readouterr().err


def test_an_outdated_file_that_the_script_rewrites_is_not_held_against_it():
    Path("bias.in").write_text("fix ttmetad all external pf/array 1\n")
    run(f"{CRYSTAL}print '{FIX.strip()}' file bias.in\ninclude bias.in\nrun 10\n", CONFIG)
    assert hill_steps() == [5, 10]


def test_an_atom_may_be_made_in_a_later_turn_of_a_loop():
    grow = "variable k loop 2\nlabel more\ncreate_atoms 1 single 0.5 0.5 $(v_k-0.5)\nrun 0\n"
    run(f"{CRYSTAL}{grow}next k\njump SELF more\n{FIX}run 5\n", CONFIG.replace("1, 2]", "1, 34]"))
    assert hill_steps() == [5]
