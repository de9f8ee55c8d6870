"""The basins of a one-dimensional free energy, and the walkers' passages between them."""

from dataclasses import dataclass

import numpy as np

from ..defaults import BARRIER

FEW_ARRIVALS = 5  # with fewer, blocks of time understate the error of a depth
VAGUE = 1.0  # kT; a standard error this large means that one or two visits set a depth
_CORE = 1.0  # kT above a basin's floor within which a walker has arrived
HIGHEST_BASIN = 10.0  # kT; above this a dip is noise, or does not matter


@dataclass(frozen=True)
class Basin:
    bin: int
    arrivals: int  # from other basins


def _below(free_energy: np.ndarray, start: int, level: float, periodic: bool) -> list[int]:
    """The bins that can be reached from `start` without rising to `level`."""
    count, reached = len(free_energy), [start]
    for direction in (-1, 1):
        for distance in range(1, count):
            place = start + direction * distance
            if not (periodic or 0 <= place < count) or free_energy[place % count] >= level:
                break
            reached.append(place % count)
    return reached


def count_arrivals(states: np.ndarray, walker: np.ndarray, n_states: int) -> list[int]:
    """How often each state was entered from another. Frames are in time order; -1 is no state."""
    in_a_state = np.flatnonzero(states >= 0)
    by_walker = in_a_state[np.argsort(walker[in_a_state], kind="stable")]
    visits, walkers = states[by_walker], walker[by_walker]
    is_arrival = (visits[1:] != visits[:-1]) & (walkers[1:] == walkers[:-1])
    return np.bincount(visits[1:][is_arrival], minlength=n_states).tolist()


def find_floors(
    free_energy: np.ndarray, periodic: bool, candidates: np.ndarray, barrier: float = BARRIER
) -> tuple[list[int], np.ndarray]:
    """The lowest bin of each basin, among a mask of `candidates`, and whose core each bin is in.

    A bin in no core has -1. So has one more entry at the end, which serves bin -1.
    """
    floors: list[int] = []
    cores = np.full(len(free_energy) + 1, -1)
    for place in np.flatnonzero(candidates).tolist():
        around = _below(free_energy, place, free_energy[place] + barrier, periodic)
        if place == min(around, key=lambda k: (free_energy[k], k)):
            level = free_energy[place] + min(_CORE, barrier / 2)
            cores[_below(free_energy, place, level, periodic)] = len(floors)
            floors.append(place)
    return floors, cores


def find_basins(
    free_energy: np.ndarray, periodic: bool, bins: np.ndarray, walker: np.ndarray
) -> list[Basin]:
    """`bins` and `walker` describe the frames, in time order."""
    floors, cores = find_floors(free_energy, periodic, free_energy < HIGHEST_BASIN)
    arrivals = count_arrivals(cores[bins], walker, len(floors))
    return [Basin(floor, count) for floor, count in zip(floors, arrivals, strict=True)]


def widest_gap(free_energy: np.ndarray, periodic: bool) -> float:
    """The longest unvisited stretch, as a share of the range."""
    visited = np.flatnonzero(np.isfinite(free_energy))
    count = len(free_energy)
    ends = [visited[0] + count] if periodic else [count]
    gaps = np.diff(visited, append=ends) if periodic else np.diff(visited, prepend=-1, append=ends)
    return float((gaps.max() - 1) / count)
