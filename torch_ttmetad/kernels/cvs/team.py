"""Compiled: the MPI ranks of one system sharing a CV's sum over pairs.

Every rank has all the positions. It takes every n-th run of centres, and the ranks then add up
their parts of the value, the strain and the entries' gradients. All must make the same calls.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..native import address, c_caller, compiled, doubles, fill, record, record_reader
from .layout import STRAIN_SIZE, entry_at

# `shares` and `sums` hold the value, the strain, and then three numbers for each entry.
TEAM = record("rank size allreduce mpi_double mpi_sum mpi_comm shares sums")
team_at = record_reader(TEAM)
_long = types.int64
_allreduce = c_caller(types.int32, _long, _long, types.int32, _long, _long, _long)
_RUN = 8  # centres that lie near each other, and so share partners in the cache
_GRADIENTS = 1 + STRAIN_SIZE


class Ranks(NamedTuple):
    """This rank among those of its walker, and how compiled code sums over them."""

    rank: int
    size: int
    allreduce: int  # the address of MPI_Allreduce, followed by the handles that it takes
    mpi_double: int
    mpi_sum: int
    mpi_comm: int


class Team:
    """A team of one, until `join` is called."""

    def __init__(self) -> None:
        self.record = np.zeros(1, TEAM)
        self.record["size"], self.address = 1, address(self.record)

    def join(self, ranks: Ranks, length: int) -> None:
        """`length` is that of the longest array to be summed."""
        self._shares, self._sums = np.zeros((2, length + _GRADIENTS))
        fill(self.record, **ranks._asdict(), shares=self._shares, sums=self._sums)


@compiled
def takes(team: Any, centre: int) -> bool:
    return team.size == 1 or centre // _RUN % team.size == team.rank


@compiled
def sum_shares(team: Any, count: int) -> None:
    handles = (team.mpi_double, team.mpi_sum, team.mpi_comm)
    _allreduce(team.allreduce, (team.shares, team.sums, count, *handles))


@compiled
def add_up(team: Any, array: Any, count: int) -> None:
    if team.size > 1:
        for k in range(count):
            doubles(team.shares)[k] = array[k]
        sum_shares(team, count)
        for k in range(count):
            array[k] = doubles(team.sums)[k]


@compiled
def all_agree(team: Any, is_true: bool) -> bool:
    if team.size == 1:
        return is_true
    doubles(team.shares)[0] = is_true
    sum_shares(team, 1)
    return doubles(team.sums)[0] == team.size


@compiled
def add_up_cv(team: Any, value: float, strain: Any, entries: int, count: int) -> float:
    """Returns the whole value."""
    if team.size == 1:
        return value
    shares, sums = doubles(team.shares), doubles(team.sums)
    shares[0] = value
    for k in range(STRAIN_SIZE):
        shares[1 + k] = strain[k]
    for k in range(count):
        entry, at = entry_at(entries, k), _GRADIENTS + 3 * k
        shares[at], shares[at + 1], shares[at + 2] = entry.gx, entry.gy, entry.gz
    sum_shares(team, _GRADIENTS + 3 * count)
    for k in range(STRAIN_SIZE):
        strain[k] = sums[1 + k]
    for k in range(count):
        entry, at = entry_at(entries, k), _GRADIENTS + 3 * k
        entry.gx, entry.gy, entry.gz = sums[at], sums[at + 1], sums[at + 2]
    return sums[0]
