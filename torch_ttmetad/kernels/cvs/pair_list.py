"""Compiled: building the list of the pairs that lie within a cutoff and a skin.

A list holds points: its centres, then every image of a neighbour that is near the cell, each lot
sorted by bin. A pair is then two points, whatever the size and shape of the cell. Within one
group a pair is listed once: centres pair with later centres, and with half of the images.
"""

import ctypes
import math
import weakref
from typing import Any

import numpy as np
from numba import types

from ...cvs.neighbours import NeighbourCV
from ...limits import MAX_NEIGHBOUR_PAIRS
from ..native import address, c_caller, compiled, doubles, fill, ints, longs, record, record_reader
from .layout import entry_at
from .team import Team, takes, team_at
from .vectors import ZERO, Vector, combine, dot, minus, plus, row

SKIN = 0.25  # of the cutoff
_MOST_PAIRS = 4 * MAX_NEIGHBOUR_PAIRS  # with the skin, and in a cell that has shrunk
_MOST_POINTS = MAX_NEIGHBOUR_PAIRS // 2

PAIR_LIST = record(
    "n_entries n_centres is_within is_built builds resize team "
    # Rows of three doubles: the basis and its duals at the last build, and the present basis.
    "lattices "
    # Where each bin's points end, for the centres and then for the images.
    "bin_ends most_bins nx ny nz "
    # Where each centre's partners end. The rest the compiled code allocates.
    "pair_ends unsorted_points points n_points partners partner_room bonds",
    "cutoff reach drift_x drift_y drift_z",
)
# An image of an entry, a, b and c lattice vectors away, and the gradient there.
POINT = np.dtype(
    [(name, "f8") for name in ("x", "y", "z", "gx", "gy", "gz")]
    + [(name, "i4") for name in ("entry", "a", "b", "c")]
)
_UNSORTED = np.dtype([(name, "i4") for name in ("bin", "entry", "a", "b", "c")])
BOND = record("partner", "x y z square")  # from a centre to a point within the cutoff
BUILT_BASIS, BUILT_DUALS, PRESENT_BASIS = 0, 3, 6
pair_list_at, point_at, bond_at = map(record_reader, (PAIR_LIST, POINT, BOND))
_unsorted_at = record_reader(_UNSORTED)
_POINT_BYTES, _UNSORTED_BYTES, _BOND_BYTES = POINT.itemsize, _UNSORTED.itemsize, BOND.itemsize

_RESIZE = ctypes.cast(ctypes.pythonapi.PyMem_RawRealloc, ctypes.c_void_p).value or 0
_free = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyMem_RawFree", ctypes.pythonapi))
_call_resize = c_caller(types.int64, types.int64, types.int64)


class PairList:
    """Owns the memory of one CV's list, whose record is at `address`."""

    def __init__(self, cv: NeighbourCV, team: Team) -> None:
        assert cv.cutoff is not None
        count = len(cv.atom_indices)
        most_bins = 4 * count + 64
        self.record = np.zeros(1, PAIR_LIST)
        self.address = address(self.record)
        self._arrays = {
            "lattices": np.zeros((9, 3)),
            "bin_ends": np.zeros(2 * most_bins + 1, np.int64),
            "pair_ends": np.zeros(cv.split + 1, np.int64),
        }
        fill(self.record, n_entries=count, n_centres=cv.split, is_within=cv.within, resize=_RESIZE)
        fill(self.record, cutoff=cv.cutoff, reach=(1 + SKIN) * cv.cutoff, most_bins=most_bins)
        fill(self.record, team=team.address, **self._arrays)
        weakref.finalize(self, _release, self.record).atexit = False


def _release(pairs: np.ndarray) -> None:
    for name in ("unsorted_points", "points", "partners", "bonds"):
        _free(int(pairs[name][0]))


@compiled
def rows(array: Any, first: int) -> tuple[Vector, Vector, Vector]:
    return row(array, first), row(array, first + 1), row(array, first + 2)


@compiled
def components(vector: Vector, duals: tuple[Vector, Vector, Vector]) -> Vector:
    return dot(vector, duals[0]), dot(vector, duals[1]), dot(vector, duals[2])


@compiled
def _wrap_entries(pairs: Any, entries: int, positions: Any) -> Vector:
    """Put the entries in the cell, as their places of reference. Returns their extent."""
    a, b, c = rows(doubles(pairs.lattices), BUILT_BASIS)
    duals = rows(doubles(pairs.lattices), BUILT_DUALS)
    low, high = (math.inf, math.inf, math.inf), (-math.inf, -math.inf, -math.inf)
    for k in range(pairs.n_entries):
        entry = entry_at(entries, k)
        position = row(positions, entry.slot)
        u, v, w = components(position, duals)
        x, y, z = minus(position, combine((np.floor(u), np.floor(v), np.floor(w)), a, b, c))
        entry.rx, entry.ry, entry.rz = entry.x, entry.y, entry.z = x, y, z
        low = min(low[0], x), min(low[1], y), min(low[2], z)
        high = max(high[0], x), max(high[1], y), max(high[2], z)
    return minus(high, low)


@compiled
def _choose_bins(pairs: Any, extent: Vector) -> None:
    """The grid repeats through space, so that one atom far away does not coarsen it."""
    nx = int(min(1e6, extent[0] / pairs.reach)) + 3
    ny = int(min(1e6, extent[1] / pairs.reach)) + 3
    nz = int(min(1e6, extent[2] / pairs.reach)) + 3
    while nx * ny * nz > pairs.most_bins:
        if nx >= ny and nx >= nz:
            nx = max(3, nx // 2)
        elif ny >= nz:
            ny = max(3, ny // 2)
        else:
            nz = max(3, nz // 2)
    pairs.nx, pairs.ny, pairs.nz = nx, ny, nz


@compiled
def _bin_along(pairs: Any, coordinate: float, count: int) -> int:
    return int(np.floor(min(1e15, max(-1e15, coordinate / pairs.reach)))) % count


@compiled
def _enter(pairs: Any, lot: int, entry: int, place: Vector, shift: Any) -> None:
    """Note a point of a lot, and count it in its bin."""
    index = lot * pairs.nx + _bin_along(pairs, place[0], pairs.nx)
    index = index * pairs.ny + _bin_along(pairs, place[1], pairs.ny)
    index = index * pairs.nz + _bin_along(pairs, place[2], pairs.nz)
    noted = _unsorted_at(pairs.unsorted_points, pairs.n_points)
    noted.bin, noted.entry, (noted.a, noted.b, noted.c) = index, entry, shift
    longs(pairs.bin_ends)[index + 1] += 1
    pairs.n_points += 1


@compiled
def _shifts(place: Vector, dual: Vector, reach: float) -> Any:
    """The whole steps along one lattice vector that leave a point within reach of the cell."""
    margin, fraction = reach * math.sqrt(dot(dual, dual)), min(1.0, max(0.0, dot(place, dual)))
    return range(math.ceil(-margin - fraction), math.floor(1 + margin - fraction) + (margin > 0))


@compiled
def _enter_all(pairs: Any, entries: int) -> None:
    a, b, c = rows(doubles(pairs.lattices), BUILT_BASIS)
    u, v, w = rows(doubles(pairs.lattices), BUILT_DUALS)
    for k in range(pairs.n_entries):
        entry = entry_at(entries, k)
        place = entry.x, entry.y, entry.z
        if k < pairs.n_centres:
            _enter(pairs, 0, k, place, (0, 0, 0))
            if not pairs.is_within:
                continue
        for i in _shifts(place, u, pairs.reach):
            for j in _shifts(place, v, pairs.reach):
                for n in _shifts(place, w, pairs.reach):
                    if not pairs.is_within or (i if i else j if j else n) > 0:
                        image = plus(place, combine((float(i), float(j), float(n)), a, b, c))
                        _enter(pairs, 1, k, image, (i, j, n))


@compiled
def _sort_points(pairs: Any, entries: int) -> bool:
    most = float(pairs.n_entries)
    for dual in rows(doubles(pairs.lattices), BUILT_DUALS):
        most *= 2.1 + 2 * pairs.reach * math.sqrt(dot(dual, dual))
    if not most < _MOST_POINTS:
        return False
    unsorted = _call_resize(pairs.resize, (pairs.unsorted_points, int(most) * _UNSORTED_BYTES))
    if not unsorted:
        return False
    ends, n_bins = longs(pairs.bin_ends), 2 * pairs.nx * pairs.ny * pairs.nz
    for k in range(n_bins + 1):
        ends[k] = 0
    pairs.unsorted_points, pairs.n_points = unsorted, 0
    _enter_all(pairs, entries)
    points = _call_resize(pairs.resize, (pairs.points, pairs.n_points * _POINT_BYTES))
    if not points:
        return False
    pairs.points, total = points, 0
    for k in range(n_bins + 1):
        ends[k], total = total, total + ends[k]
    for k in range(pairs.n_points):
        noted = _unsorted_at(unsorted, k)
        point = point_at(points, ends[noted.bin + 1])
        point.entry, point.a, point.b, point.c = noted.entry, noted.a, noted.b, noted.c
        ends[noted.bin + 1] += 1
    place_points(pairs, entries)
    return True


@compiled
def place_points(pairs: Any, entries: int) -> None:
    """From their entries and the present basis, with gradients of zero."""
    a, b, c = rows(doubles(pairs.lattices), PRESENT_BASIS)
    for k in range(pairs.n_points):
        point = point_at(pairs.points, k)
        entry = entry_at(entries, point.entry)
        shift = combine((float(point.a), float(point.b), float(point.c)), a, b, c)
        point.x, point.y, point.z = plus((entry.x, entry.y, entry.z), shift)
        point.gx, point.gy, point.gz = ZERO


@compiled
def _add_partners(pairs: Any, entries: int, centre: Any, first: int, last: int, count: int) -> int:
    """Append the points from first to last that are within reach. Returns the count, or -1."""
    if count + last - first > pairs.partner_room:
        room = 2 * (count + last - first)
        larger = count < _MOST_PAIRS and _call_resize(pairs.resize, (pairs.partners, 4 * room))
        if not larger:
            return -1
        pairs.partners, pairs.partner_room = larger, room
    partners, points, reach_square = ints(pairs.partners), pairs.points, pairs.reach * pairs.reach
    place = centre.x, centre.y, centre.z
    for k in range(first, last):
        point = point_at(points, k)
        link = minus((point.x, point.y, point.z), place)
        square = dot(link, link)
        # An atom that is in both groups meets itself.
        if square or entry_at(entries, point.entry).slot != entry_at(entries, centre.entry).slot:
            partners[count] = k
            count += square < reach_square
    return count


@compiled
def _find_pairs(pairs: Any, entries: int) -> bool:
    ends, nx, ny, nz = longs(pairs.bin_ends), pairs.nx, pairs.ny, pairs.nz
    count = most = 0
    for k in range(pairs.n_centres):
        centre = point_at(pairs.points, k)
        x, y = _bin_along(pairs, centre.x, nx), _bin_along(pairs, centre.y, ny)
        z = _bin_along(pairs, centre.z, nz)
        # A centre that another rank takes gets no partners here.
        for lot in range(1 - pairs.is_within if takes(team_at(pairs.team, 0), k) else 2, 2):
            for i in (x - 1 if x else nx - 1, x, x + 1 if x + 1 < nx else 0):
                for j in (y - 1 if y else ny - 1, y, y + 1 if y + 1 < ny else 0):
                    for n in (z - 1 if z else nz - 1, z, z + 1 if z + 1 < nz else 0):
                        index = ((lot * nx + i) * ny + j) * nz + n
                        first, last = max(ends[index], k + 1), ends[index + 1]
                        if first < last:
                            count = _add_partners(pairs, entries, centre, first, last, count)
                            if count < 0:
                                return False
        longs(pairs.pair_ends)[k + 1] = count
        most = max(most, count - longs(pairs.pair_ends)[k])
    bonds = _call_resize(pairs.resize, (pairs.bonds, (most + 1) * _BOND_BYTES))
    pairs.bonds = bonds or pairs.bonds
    return bonds != 0


@compiled
def build(pairs: Any, entries: int, positions: Any) -> bool:
    """From finite positions and the built basis. False if the pairs are too many to hold."""
    _choose_bins(pairs, _wrap_entries(pairs, entries, positions))
    pairs.drift_x = pairs.drift_y = pairs.drift_z = 0.0
    pairs.builds += 1
    return _sort_points(pairs, entries) and _find_pairs(pairs, entries)
