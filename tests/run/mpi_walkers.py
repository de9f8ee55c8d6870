"""Run by test_mpi_walkers.py on two MPI ranks: each engine's walkers stop, resume and disagree."""

import signal
import warnings
from pathlib import Path

import ase.parallel
import pytest
import torch
from mpi4py import MPI
from two_atoms import Ase, OpenMM, TorchSim, bias_on, pushing_bias

from torch_ttmetad import InputError, MetadynamicsWarning
from torch_ttmetad.ase import separate_walkers

OPTIONS = {"pace": 4, "stride": 2, "walkers": 2}


def record(simulation, out, steps, **options):
    with simulation.record(out, **OPTIONS | options):
        simulation.run(steps)


def stop_and_resume(engine, walker):
    out, simulation = f"{engine.__name__}-stopped", engine(pushing_bias(), 0.1 * walker)
    with pytest.raises(SystemExit), simulation.record(out, **OPTIONS):
        simulation.run(7)
        if walker == 1:  # the other hears of it at the next hill
            signal.raise_signal(signal.SIGTERM)
        simulation.run(100)
    resumed = engine(bias_on())
    resumed.load_stop(out, f".{walker}")
    record(resumed, out, 6, resume=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("error", MetadynamicsWarning)
    if ase.parallel.world.size > 1:
        with pytest.raises(InputError, match="same random numbers"):
            record(Ase(bias_on()), "refused", 4)
    walker = separate_walkers()
    assert walker == MPI.COMM_WORLD.rank
    for engine in (Ase, OpenMM, TorchSim):
        record(engine(metad := pushing_bias(), 0.1 * walker), engine.__name__, 14)
        torch.save(metad.state_dict(), f"{engine.__name__}-{walker}.pt")
        stop_and_resume(engine, walker)
    with pytest.raises(InputError, match=r"walker 1, height was 0\.05 and is now 0\.1"):
        record(OpenMM(bias_on(height=0.05 * (1 + walker))), "refused", 4)
    with pytest.raises(InputError, match="3 walkers need 3 MPI ranks"):
        record(OpenMM(bias_on()), "refused", 4, walkers=3)
    assert not Path("refused").exists()
