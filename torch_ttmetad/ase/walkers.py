"""MPI ranks as walkers. Left alone, ASE takes them for one simulation that all of them run."""

from ase import parallel
from ase.md.md import MolecularDynamics

from ..errors import InputError
from ..run.processes import start_walkers


def separate_walkers() -> int:
    """Make ASE serial on each MPI rank, so that each can be a walker.

    Call it first. Otherwise ASE gives every rank the random numbers and the files of rank 0, and
    lets only that one write.

    Returns:
        This process's walker, its MPI rank from 0. Use it in seeds and in the names of files.
    """
    if isinstance(parallel.world, parallel.MPI):
        parallel.world.comm = parallel.DummyMPI()
    return start_walkers().walker


def check_is_separate(dynamics: MolecularDynamics) -> None:
    for name in ("comm", "communicator"):  # the second is from before ASE 3.24
        if (size := getattr(getattr(dynamics, name, None), "size", 1)) > 1:
            raise InputError(
                f"walkers: ASE shares this dynamics between {size} MPI ranks, which would all get "
                "the same random numbers; first call torch_ttmetad.ase.separate_walkers()"
            )
