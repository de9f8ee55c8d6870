"""The compiled `fix external` callback. Python gets a turn only when it has something to do."""

import math
from functools import cache
from typing import Any

from numba import types

from torch_ttmetad.kernels.cvs.team import sum_shares, team_at
from torch_ttmetad.kernels.layout import plan_at
from torch_ttmetad.kernels.native import (
    c_caller,
    cached_c_function,
    compiled,
    doubles,
    ints,
    longs,
    record,
    record_reader,
)
from torch_ttmetad.lammps_interface.box import fill_box
from torch_ttmetad.lammps_interface.fixes import (
    compiled_heating,
    compiled_lines,
    compiled_recording,
)
from torch_ttmetad.lammps_interface.fixes.compiled_heating import (
    heat,
    heating_at,
    measure_potential,
)
from torch_ttmetad.lammps_interface.fixes.compiled_recording import record_step, recording_at

# A rank that lacks one of our atoms scans its own at every step; the IDs' last bits skip most.
SIEVE_SIZE = 4096
CONTEXT = record(
    # Ours: the plan, the sorted IDs of its atoms, and their last indices and positions.
    "plan kernel python wanted_ids places sieve last_seen "
    # LAMMPS's: its handle, the fix's name, four functions and the parts of its box.
    "lammps fix_name is_running set_energy set_virial set_vector has_wide_ids "
    "boxlo boxhi xy xz yz periodicity "
    # The ranks that share the system.
    "team "
    # The conversation with Python. `recording` is 0 while Python writes the rows.
    "step last_step next_event recording n_found is_handled is_disabled "
    # The ladder's record, or 0.
    "heating"
)
_context_at = record_reader(CONTEXT)
_fill_box = compiled(fill_box)
_long = types.int64
_call = c_caller(types.void, _long)
_ask = c_caller(types.int32, _long)
_extract = c_caller(_long, _long, _long)
_set_number = c_caller(types.void, _long, _long, types.float64)
_set_array = c_caller(types.void, _long, _long, _long)
_set_element = c_caller(types.void, _long, _long, types.int32, types.float64)


@compiled
def _id_at(context: Any, ids: int, index: int) -> int:
    return longs(ids)[index] if context.has_wide_ids else ints(ids)[index]


@compiled
def _locate(context: Any, count: int, n_local: int, ids: int) -> int:
    """Find our atoms among this rank's, which LAMMPS sorts and moves. Returns how many are."""
    wanted, places = longs(context.wanted_ids), longs(context.places)
    unmoved = 0
    for slot in range(count):
        unmoved += (
            0 <= places[slot] < n_local and _id_at(context, ids, places[slot]) == wanted[slot]
        )
    if unmoved == count:
        return count
    for slot in range(count):
        places[slot] = -1
    found, sieve = 0, ints(context.sieve)
    for index in range(n_local):
        atom = _id_at(context, ids, index)
        if sieve[atom & (SIEVE_SIZE - 1)]:
            # IDs rise by one or more, so in a run of consecutive ones this leaves no search.
            low = min(count - 1, max(0, count - 1 - (wanted[count - 1] - atom)))
            high = min(count - 1, atom - wanted[0])
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if wanted[middle] < atom else (low, middle)
            if wanted[low] == atom:
                places[low] = index
                found += 1
    return found


@compiled
def _read_box(context: Any, box: Any) -> None:
    low, high, periodic = doubles(context.boxlo), doubles(context.boxhi), ints(context.periodicity)
    xy, xz, yz = doubles(context.xy), doubles(context.xz), doubles(context.yz)
    _fill_box(box, low, high, xy, xz, yz, periodic)


@compiled
def _sum_over_ranks(context: Any, plan: Any) -> None:
    """Every rank gets all our atoms' positions, and their count."""
    team, ours, size = team_at(context.team, 0), doubles(plan.positions), 3 * plan.n_slots
    shares, sums = doubles(team.shares), doubles(team.sums)
    for k in range(size):
        shares[k] = ours[k]
    shares[size] = context.n_found
    sum_shares(team, size + 1)
    for k in range(size):
        ours[k] = sums[k]
    context.n_found = int(sums[size])


@compiled
def _is_recorded(context: Any, plan: Any, step: int) -> bool:
    if context.heating and not measure_potential(
        heating_at(context.heating, 0), context.lammps, step
    ):
        return False
    if context.recording == 0:
        return True
    return record_step(recording_at(context.recording, 0), plan, step, context.kernel, context.plan)


@compiled
def _evaluate(context: Any, plan: Any, step: int) -> None:
    is_routine = (
        context.kernel != 0
        and context.n_found == plan.n_slots
        and step == context.last_step + 1
        and step < context.next_event
        and _ask(context.is_running, (context.lammps,)) == 1
    )
    if is_routine:
        _call(context.kernel, (context.plan,))
        if math.isfinite(plan.energy) and _is_recorded(context, plan, step):
            context.last_step = step
            return
    context.step, context.is_handled = step, 0
    # ctypes drops an exception that a signal raises on the way into Python.
    while not context.is_handled:
        _call(context.python, (0,))


@compiled
def _step(context: Any, step: int, n_local: int, ids: int, x: int, f: int) -> None:
    plan, places = plan_at(context.plan, 0), longs(context.places)
    # Rows of LAMMPS's 2D arrays are contiguous. A rank without atoms may have no rows.
    theirs, forces = doubles(longs(x)[0] if n_local else 0), doubles(longs(f)[0] if n_local else 0)
    for k in range(3 * n_local):
        forces[k] = 0.0
    if context.is_disabled:
        return
    context.n_found = _locate(context, plan.n_slots, n_local, ids)
    ours = doubles(plan.positions)
    if step != context.last_step + 1:  # commands may have come in between
        for k in range(3 * plan.n_slots):
            doubles(context.last_seen)[k] = ours[k]
    for slot in range(plan.n_slots):
        for k in range(3):
            ours[3 * slot + k] = theirs[3 * places[slot] + k] if places[slot] >= 0 else 0.0
    if team_at(context.team, 0).size > 1:
        _sum_over_ranks(context, plan)
    _read_box(context, doubles(plan.lattices))
    _evaluate(context, plan, step)
    if context.is_disabled:
        return
    for slot in range(plan.n_slots):
        if places[slot] >= 0:
            for k in range(3):
                forces[3 * places[slot] + k] = doubles(plan.forces)[3 * slot + k]
    lammps, name = context.lammps, context.fix_name
    if context.heating:
        own, virial = heating_at(context.heating, 0), doubles(plan.virials)
        factor = heat(own, lammps, step, n_local, forces, virial)
        _set_element(context.set_vector, (lammps, name, plan.n_cvs + 2, factor))
    _set_number(context.set_energy, (lammps, name, plan.energy))
    _set_array(context.set_virial, (lammps, name, plan.virials))
    for k in range(plan.n_cvs):
        _set_element(context.set_vector, (lammps, name, k + 1, doubles(plan.values)[k]))
    _set_element(context.set_vector, (lammps, name, plan.n_cvs + 1, plan.bias))


@cache
def compiled_callback() -> Any:
    def callback(where: int, step: int, n_local: int, ids: int, x: int, f: int) -> None:
        _step(_context_at(where, 0), step, n_local, ids, x, f)

    signature = "void(int64, int64, int32, int64, int64, int64)"
    return cached_c_function(
        signature, callback, fill_box, compiled_heating, compiled_lines, compiled_recording
    )
