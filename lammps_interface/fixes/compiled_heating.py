"""The ladder's part of the compiled callback: the energy, the draw of a rung, and the scaling.

With u = (U - reference) / kT, rung j has the chance p_j = exp(f_j - (l_j - 1) u) / their sum.
`scales`, `log_weights` and `chances` hold l, f and p; ladder.py defines them.
"""

import math
from typing import Any

import numpy as np
from numba import types

from torch_ttmetad.kernels.native import c_caller, compiled, doubles, longs, record, record_reader

HEATING = record(
    # `drawn_at` is the step of the last draw, or -1. `virials` is the potential's, or zeros.
    "is_on interval walker drawn_at n_rungs scales log_weights chances virials "
    # LAMMPS's functions, and the names of the forces, of our compute, and of the scaled fixes.
    "extract_atom extract_compute extract_fix free forces_name energy_name n_fixes fix_names",
    # The last four go into a COLVAR row.
    "reference kT scale_before potential added scale changes",
)
heating_at = record_reader(HEATING)
_long, _int = types.int64, types.int32
_extract_atom = c_caller(_long, _long, _long)
_extract_compute = c_caller(_long, _long, _long, _int, _int)
_extract_fix = c_caller(_long, _long, _long, _int, _int, _int, _int)
_free = c_caller(types.void, _long)


@compiled
def _weigh_rungs(own: Any) -> None:
    scales, chances = doubles(own.scales), doubles(own.chances)
    reduced, largest, total = (own.potential - own.reference) / own.kT, -math.inf, 0.0
    for j in range(own.n_rungs):
        chances[j] = doubles(own.log_weights)[j] - (scales[j] - 1) * reduced
        largest = max(largest, chances[j])
    for j in range(own.n_rungs):
        chances[j] = math.exp(chances[j] - largest)
        total += chances[j]
    for j in range(own.n_rungs):
        chances[j] /= total
    own.added = -own.kT * (largest + math.log(total))


@compiled
def measure_potential(own: Any, lammps: int, step: int) -> bool:
    """At a step whose energy LAMMPS has tallied. False leaves the step to Python."""
    if not own.is_on or step % own.interval:
        return True
    tallied = _extract_compute(own.extract_compute, (lammps, own.energy_name, 0, 0))
    if not tallied:
        return False
    own.potential = doubles(tallied)[0]
    for k in range(own.n_fixes):
        scalar = _extract_fix(own.extract_fix, (lammps, longs(own.fix_names)[k], 0, 0, 0, 0))
        own.potential += doubles(scalar)[0]
        _free(own.free, (scalar,))
    _weigh_rungs(own)
    return math.isfinite(own.potential)


@compiled
def _uniform(step: int, walker: int) -> float:
    """SplitMix64 of a counter. It needs no state, so ranks and resumed runs agree on it."""
    bits = (np.uint64(step) + (np.uint64(walker + 1) << np.uint64(44))) * np.uint64(
        0x9E3779B97F4A7C15
    )
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ bits >> np.uint64(31)) >> np.uint64(11)) / 2.0**53


@compiled
def heat(own: Any, lammps: int, step: int, n_local: int, forces: Any, virial: Any) -> float:
    """Draw a rung if that is due, scale LAMMPS's forces and virial, and return the factor.

    The forces serve the half kicks before and after the step, so at a draw they take the mean.
    """
    if not own.is_on:
        return 1.0
    if own.drawn_at < 0 or (step % own.interval == 0 and step != own.drawn_at):
        _weigh_rungs(own)
        rung, left = 0, _uniform(step, own.walker) - doubles(own.chances)[0]
        while left > 0 and rung + 1 < own.n_rungs:
            rung += 1
            left -= doubles(own.chances)[rung]
        drawn = doubles(own.scales)[rung]
        own.scale_before = drawn if own.drawn_at < 0 else own.scale
        own.scale, own.drawn_at = drawn, step
    factor = (own.scale_before + own.scale) / 2 if step == own.drawn_at else own.scale
    if n_local:
        unscaled = doubles(longs(_extract_atom(own.extract_atom, (lammps, own.forces_name)))[0])
        for k in range(3 * n_local):
            forces[k] += (factor - 1) * unscaled[k]
    for k in range(6):
        virial[k] += (factor - 1) * doubles(own.virials)[k]
    return factor
