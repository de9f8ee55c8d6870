"""Bars show progress on a terminal, and nowhere else."""

import io
import itertools

import pytest
import torch
from helpers import angles, plain

from torch_ttmetad import ParallelBias, TTMetadynamics, run_langevin
from torch_ttmetad.cli.main import main
from torch_ttmetad.io import progress
from torch_ttmetad.run.progress import Progress


@pytest.mark.parametrize("is_terminal", [True, False])
def test_each_stage_has_a_bar(monkeypatch, is_terminal):
    metad = TTMetadynamics(angles(3), 0.5, 0, 6, 1.0, parallel_bias=ParallelBias(blocks="pairs"))
    start = torch.zeros(4, 3)
    run_langevin(metad, lambda x: x.cos().sum(-1), start, "run", steps=100, timestep=0.1, pace=10)
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    assert main(["report", "run"]) == 0
    for stage in ("reading COLVAR", "weighting", "checking", "drawing", "following the blocks"):
        assert (f"{stage}:   0%|" in screen.getvalue()) == is_terminal


def test_a_run_shows_the_share_of_its_time_that_has_passed(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("time.monotonic", itertools.count(0, 30).__next__)
    shown = Progress(plain(2), "ps", seconds_left=lambda: 90)
    shown.update(0, 0.0)
    shown.update(500, 1.0)
    shown.finish(500, 1.0)
    assert " 25%|" in screen.getvalue() and "01:30 left" in screen.getvalue()
