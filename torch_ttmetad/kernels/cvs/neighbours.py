"""Compiled: a step with a pair list, which is built anew only when a pair could have been missed.

A CV with a list has a C function of its own, so that a run without one need not compile it.
"""

import math
from typing import Any

import numpy as np
from numba import types

from ..native import c_caller, compiled, doubles, ints, longs
from .layout import BASIS, ENTRY, entry_at
from .pair_list import (
    BUILT_BASIS,
    BUILT_DUALS,
    PRESENT_BASIS,
    bond_at,
    build,
    components,
    place_points,
    point_at,
    rows,
)
from .periodic import duals
from .team import all_agree, team_at
from .vectors import ZERO, Vector, add_strain, combine, dot, minus, plus, row, scaled, set_row

# (its own record, its entries, the positions, a reduced basis or 0, the strain) -> the value
SIGNATURE = "float64(int64, int64, int64, int64, CPointer(float64))"
_call = c_caller(types.float64, *[types.int64] * 4, types.CPointer(types.float64))
ENTRY_BYTES = ENTRY.itemsize


@compiled
def measure(plan: Any, cv: Any, strain: Any) -> float:
    """Call the CV's function, whose address opens its own record."""
    entries = plan.entries + cv.first * ENTRY_BYTES
    basis = plan.scratches + 24 * BASIS if plan.has_box else 0
    return _call(longs(cv.data)[0], (cv.data, entries, plan.positions, basis, strain))


@compiled
def _lattice_part(vector: Vector, basis: Any, its_duals: Any) -> Vector:
    u, v, w = components(vector, its_duals)
    return combine((np.rint(u), np.rint(v), np.rint(w)), basis[0], basis[1], basis[2])


@compiled
def _periodic_count(basis: Any) -> int:
    a, b, c = basis
    return int(dot(a, a) > 0) + int(dot(b, b) > 0) + int(dot(c, c) > 0)


@compiled
def _follow_cell(pairs: Any, basis: Any) -> float:
    """Find what the built basis has become. Returns a bound on the strain, or infinity.

    The reduced basis itself will not do: it switches between vectors of nearly equal length.
    """
    lattices = doubles(pairs.lattices)
    built, (u, v, w) = rows(lattices, BUILT_BASIS), rows(lattices, BUILT_DUALS)
    present = duals(basis[0], basis[1], basis[2])
    for k in range(3):
        set_row(lattices, PRESENT_BASIS + k, _lattice_part(built[k], basis, present[:3]))
    a, b, c = rows(lattices, PRESENT_BASIS)
    is_same_lattice = abs(duals(a, b, c)[3] / present[3] - 1) < 1e-6
    if not is_same_lattice or _periodic_count(built) != _periodic_count(basis):
        return math.inf
    square = 0.0
    for k in range(3):
        change = combine(
            (u[k], v[k], w[k]), minus(a, built[0]), minus(b, built[1]), minus(c, built[2])
        )
        square += dot(change, change)
    return math.sqrt(square)


@compiled
def _follow_atoms(pairs: Any, entries: int, positions: Any) -> float:
    """Put each entry in the image nearest its reference, as the cell has carried that along.

    Returns the farthest move, but for the drift of all; NaN if a position is not finite.
    """
    lattices = doubles(pairs.lattices)
    built, built_duals = rows(lattices, BUILT_BASIS), rows(lattices, BUILT_DUALS)
    a, b, c = basis = rows(lattices, PRESENT_BASIS)
    its_duals = duals(a, b, c)[:3]
    da, db, dc = minus(a, built[0]), minus(b, built[1]), minus(c, built[2])
    drift, total, farthest = (pairs.drift_x, pairs.drift_y, pairs.drift_z), ZERO, 0.0
    for k in range(pairs.n_entries):
        entry = entry_at(entries, k)
        position, reference = row(positions, entry.slot), (entry.rx, entry.ry, entry.rz)
        carried = plus(reference, combine(components(reference, built_duals), da, db, dc))
        move = minus(position, plus(carried, drift))
        wrapping = _lattice_part(move, basis, its_duals)
        move = minus(move, wrapping)
        entry.x, entry.y, entry.z = minus(position, wrapping)
        entry.gx, entry.gy, entry.gz = ZERO
        total, farthest = plus(total, move), max(farthest, dot(move, move))
    pairs.drift_x, pairs.drift_y, pairs.drift_z = plus(drift, scaled(1 / pairs.n_entries, total))
    return math.sqrt(farthest) + 0 * dot(total, total)


@compiled
def _rebuild(pairs: Any, entries: int, positions: Any, basis: Any) -> bool:
    lattices, its_duals = doubles(pairs.lattices), duals(basis[0], basis[1], basis[2])[:3]
    check = 0.0
    for k in range(3):
        set_row(lattices, BUILT_BASIS + k, basis[k])
        set_row(lattices, PRESENT_BASIS + k, basis[k])
        set_row(lattices, BUILT_DUALS + k, its_duals[k])
        check += dot(basis[k], its_duals[k])
    for k in range(pairs.n_entries):
        entry = entry_at(entries, k)
        entry.gx, entry.gy, entry.gz = ZERO
        check += dot(row(positions, entry.slot), row(positions, entry.slot))
    return all_agree(
        team_at(pairs.team, 0), math.isfinite(check) and build(pairs, entries, positions)
    )


@compiled
def update(pairs: Any, entries: int, positions: Any, basis_address: int) -> bool:
    """Bring the points up to date, with gradients of zero. False if there can be no list."""
    basis = rows(doubles(basis_address), 0) if basis_address else (ZERO, ZERO, ZERO)
    if pairs.is_built:
        slack = pairs.reach * (1 - _follow_cell(pairs, basis)) - pairs.cutoff
        if slack > 0 and 2 * _follow_atoms(pairs, entries, positions) < slack:
            place_points(pairs, entries)
            return True
    pairs.is_built = _rebuild(pairs, entries, positions, basis)
    return bool(pairs.is_built)


@compiled
def gather_bonds(pairs: Any, index: int) -> int:
    """Fill the list's bonds with those of one centre, and return their number."""
    points, bonds, partners = pairs.points, pairs.bonds, ints(pairs.partners)
    centre, limit, count = point_at(points, index), pairs.cutoff * pairs.cutoff, 0
    place = centre.x, centre.y, centre.z
    for k in range(longs(pairs.pair_ends)[index], longs(pairs.pair_ends)[index + 1]):
        partner = partners[k]
        point, bond = point_at(points, partner), bond_at(bonds, count)
        link = minus((point.x, point.y, point.z), place)
        square = dot(link, link)
        bond.partner, bond.square, (bond.x, bond.y, bond.z) = partner, square, link
        count += square < limit  # a branch here would often be mispredicted
    return count


@compiled
def add_gradient(target: Any, gradient: Vector) -> None:
    target.gx, target.gy, target.gz = plus((target.gx, target.gy, target.gz), gradient)


@compiled
def collect_gradients(pairs: Any, entries: int, strain: Any) -> None:
    """From the points to their entries, and to the strain."""
    for k in range(pairs.n_points):
        point = point_at(pairs.points, k)
        gradient = point.gx, point.gy, point.gz
        add_gradient(entry_at(entries, point.entry), gradient)
        add_strain(strain, (point.x, point.y, point.z), gradient)
