"""The processes of a run: one, or MPI ranks split evenly into walkers."""

import ctypes
import os
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..errors import InputError, RunError
from ..kernels.cvs.team import Ranks
from ..kernels.native import c_library_address

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

Result = TypeVar("Result")
_PATIENCE = 5.0  # seconds to wait for the other ranks to fail too


class Processes:
    """A single process. The root writes the shared files, and a leader those of its walker."""

    walkers, walker, ranks_per_walker = 1, 0, 1
    is_root = is_leader = True
    walker_comm: Any = None

    def split(self, walkers: int) -> None:
        """Share the ranks out evenly."""
        if (ranks := self.walkers * self.ranks_per_walker) % walkers:
            raise InputError(
                f"{walkers} walkers need a multiple of {walkers} MPI ranks, found {ranks}; "
                f"start with: mpiexec -n {walkers} ttmetad run ..."
            )

    def gather(self, item: Any) -> list[Any]:
        """Every process's item, on every process."""
        return [item]

    def on_root(self, work: Callable[[], Result]) -> Result:
        """Do `work` once; all get its result or its error."""
        return work()

    def on_leader(self, work: Callable[[], Result]) -> Result:
        """The same, once for each walker."""
        return work()

    def sum_over_walker(self, array: np.ndarray) -> None:
        """In place."""

    def compiled_ranks(self) -> Ranks | None:
        """How compiled code sums over this walker's ranks; None for one rank, or if it cannot."""
        return None

    def fail(self, message: str) -> list[str]:
        """Make sure that no process waits for this one. Returns what this one should print."""
        return [message]


class MpiProcesses(Processes):
    def __init__(self, world: "Comm") -> None:
        from mpi4py import MPI

        self._in_place = MPI.IN_PLACE
        self._world, self._failures = world.Dup(), world.Dup()
        self._verdict: list[str] | None = None
        self.is_root = self.is_leader = world.rank == 0
        self.ranks_per_walker, self.walker_comm = world.size, world.Dup()

    def split(self, walkers: int) -> None:
        super().split(walkers)
        self.walkers, self.ranks_per_walker = walkers, self._world.size // walkers
        self.walker = self._world.rank // self.ranks_per_walker
        self.walker_comm = self._world.Split(self.walker)
        self.is_leader = self.walker_comm.rank == 0

    def gather(self, item: Any) -> list[Any]:
        return list(self._world.allgather(item))

    def on_root(self, work: Callable[[], Result]) -> Result:
        return _once(self._world, work)

    def on_leader(self, work: Callable[[], Result]) -> Result:
        return _once(self.walker_comm, work)

    def sum_over_walker(self, array: np.ndarray) -> None:
        self.walker_comm.Allreduce(self._in_place, array)

    def compiled_ranks(self) -> Ranks | None:
        from mpi4py import MPI

        if self.ranks_per_walker == 1:
            return None
        try:
            function = c_library_address("MPI_Allreduce", MPI.__file__)
            # An int in MPICH and a pointer in Open MPI; a 64-bit register carries either.
            parts = (MPI.DOUBLE, MPI.SUM, self.walker_comm)
            double, add, comm = (ctypes.c_int64(part.handle).value for part in parts)
        except (AttributeError, OSError):
            return None
        return Ranks(self.walker_comm.rank, self.ranks_per_walker, function, double, add, comm)

    def fail(self, message: str) -> list[str]:
        """If all ranks fail, the root speaks for them. If others carry on, all are aborted."""
        if self._verdict is None:
            everyone, deadline = self._failures.Ibarrier(), time.monotonic() + _PATIENCE
            while not everyone.Test():
                if time.monotonic() > deadline:
                    print(f"error: rank {self._world.rank}: {message}", file=sys.stderr, flush=True)
                    time.sleep(0.5)  # mpiexec drops output that has not arrived by the abort
                    self._world.Abort(1)
                time.sleep(0.01)
            self._verdict = list(dict.fromkeys(self._failures.gather(message) or []))
        return self._verdict


def _once(comm: "Comm", work: Callable[[], Result]) -> Result:
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except (InputError, RunError) as error:
            outcome = error
    outcome = comm.bcast(outcome)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def start_walkers() -> Processes:
    """A walker, or a batch of them, on each MPI rank."""
    processes = start_processes(extra="mpi")
    processes.split(processes.ranks_per_walker)
    return processes


def start_processes(extra: str) -> Processes:
    """All that mpiexec has started. Loads the MPI library; `extra` is what installs mpi4py."""
    launched = max(int(os.environ.get(name, 1)) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if launched > 1:
            raise InputError(
                f"{launched} MPI ranks need mpi4py ({error}); "
                f"install this package with its extra: pip install '.[{extra}]'"
            ) from None
        return Processes()
    if MPI.COMM_WORLD.size == 1 < launched:
        raise InputError(
            f"mpiexec started {launched} ranks, but mpi4py sees 1: they are from different MPI "
            f"libraries; use the mpiexec of {MPI.get_vendor()[0]}"
        )
    return MpiProcesses(MPI.COMM_WORLD) if MPI.COMM_WORLD.size > 1 else Processes()
