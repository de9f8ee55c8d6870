"""run_langevin goes on exactly where it ended, was stopped, or last saved."""

import signal
from pathlib import Path

import pytest
import torch
from helpers import angles, contents

from torch_ttmetad import InputError, Sketch, TTMetadynamics, run_langevin
from torch_ttmetad.run import batch as batch_recording

pytestmark = pytest.mark.filterwarnings("error::torch_ttmetad.MetadynamicsWarning")


def walk(out, steps, walkers=3, **options):
    metad = TTMetadynamics(angles(2), 0.4, 0.5, 8, 1.0, sketch=Sketch(every=9))
    start = torch.zeros(walkers, 2, dtype=torch.float64)
    options = {"steps": steps, "timestep": 0.1, "pace": 4, "stride": 2} | options
    return run_langevin(metad, lambda x: x.cos().sum(-1), start, out, **options)


def at_row(count, action):
    rows = []
    return lambda x: rows.append(x) or (len(rows) == count and action())


def assert_resumes_as_the_whole_run():
    assert torch.equal(walk("run", 30, resume=True), walk("whole", 30))
    for name in ("HILLS", "COLVAR"):
        assert Path("run", name).read_text() == Path("whole", name).read_text()


@pytest.mark.parametrize("steps", [0, 7, 12, 30])
def test_after_its_end(steps):
    walk("run", steps)
    assert_resumes_as_the_whole_run()


def test_after_a_signal():
    with pytest.raises(SystemExit):
        walk("run", 30, observer=at_row(6, lambda: signal.raise_signal(signal.SIGTERM)))
    assert_resumes_as_the_whole_run()
    assert not Path("run/discarded").exists()


@pytest.mark.parametrize("seconds", [0, 1e9])
def test_after_a_crash(seconds, monkeypatch):
    monkeypatch.setattr(batch_recording, "_SECONDS_BETWEEN_RESTARTS", seconds)
    with pytest.raises(ZeroDivisionError):
        walk("run", 30, observer=at_row(9, lambda: 1 / 0))
    assert_resumes_as_the_whole_run()
    lost = Path("run/discarded/0001/HILLS").read_text().splitlines()
    assert len(lost) == 3 * (4 if seconds else 1)


def test_a_run_that_cannot_go_on_is_left_as_it_was():
    walk("run", 8)
    before = contents("run")
    for options, message in [
        ({"steps": 5}, "expected the whole run's, 8 or more"),
        ({"steps": 9, "walkers": 2}, r"positions of shape \[2, 2\], found shape \[3, 2\]"),
        ({"steps": 9, "pace": 3}, "pace was 4"),
    ]:
        with pytest.raises(InputError, match=message):
            walk("run", resume=True, **options)
    assert contents("run") == before
    Path("run/state/batch-0.npz").write_bytes(b"cut")
    with pytest.raises(InputError, match="damaged"):
        walk("run", 9, resume=True)
    Path("run/state/batch-0.npz").unlink()
    with pytest.raises(InputError, match="holds no positions"):
        walk("run", 9, resume=True)
