"""The few calls into LAMMPS's C library that the fixes need.

They go straight to C, so they work on any build since 2022, with or without its Python module.
"""

import ctypes
import re
import tempfile
from ctypes import c_char_p, c_double, c_int, c_void_p
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_ttmetad.errors import InputError
from torch_ttmetad.runtime.processes import Processes
from torch_ttmetad.units import REDUCED, Units

MINIMISING = 2  # of lammps_is_running


@dataclass(frozen=True)
class UnitStyle:
    units: Units
    time_scale: float  # into `time_unit`
    time_unit: str


_UNIT_STYLES = {
    "real": UnitStyle(Units("kcal/mol", "angstrom"), 1e-3, "ps"),
    "metal": UnitStyle(Units("eV", "angstrom"), 1.0, "ps"),
    "lj": UnitStyle(Units(REDUCED, REDUCED), 1.0, "tau"),
}


@dataclass(frozen=True)
class Fix:
    name: str
    style: str
    group: str
    group_bit: int


class LammpsApi:
    """`lmp` is a `lammps` object, or the SELF that a script's `python` command passes."""

    def __init__(self, lmp: Any) -> None:
        self.is_embedded = type(lmp).__name__ == "PyCapsule"
        if self.is_embedded:
            unwrap = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)
            self.handle = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(lmp, None)
            self._library = ctypes.CDLL(None)
        elif hasattr(lmp, "lib") and getattr(lmp, "lmp", None):
            self.handle, self._library = lmp.lmp.value, lmp.lib
        else:
            raise InputError(f"expected an open lammps object, found {lmp!r}")
        self.is_running = self.bind("is_running", c_int)
        self.force_timeout = self.bind("force_timeout", None)
        self.thermo = self.bind("get_thermo", c_double, c_char_p)
        self.command = self.bind("command", c_void_p, c_char_p)
        self._setting = self.bind("extract_setting", c_int, c_char_p)
        self._global = self.bind("extract_global", c_void_p, c_char_p)
        self._atom = self.bind("extract_atom", c_void_p, c_char_p)

    def function_address(self, name: str) -> int:
        return int(ctypes.cast(self._library[f"lammps_{name}"], c_void_p).value or 0)

    def bind(self, name: str, result: Any, *parameters: Any) -> Any:
        """A prototype of our own, which leaves those of the user's object alone."""
        function = ctypes.CFUNCTYPE(result, c_void_p, *parameters)(self.function_address(name))
        return lambda *arguments: function(self.handle, *arguments)

    def setting(self, name: str) -> int:
        return int(self._setting(name.encode()))

    def global_address(self, name: str) -> int:
        return int(self._global(name.encode()) or 0)

    def number(self, name: str) -> float:
        return c_double.from_address(self.global_address(name)).value

    def unit_style(self) -> UnitStyle:
        name = ctypes.string_at(self.global_address("units")).decode()
        if name not in _UNIT_STYLES:
            raise InputError(f"units: expected {', '.join(_UNIT_STYLES)}, found {name}")
        return _UNIT_STYLES[name]

    def periodicity(self) -> list[bool]:
        return [bool(flag) for flag in (c_int * 3).from_address(self.global_address("periodicity"))]

    def box(self) -> np.ndarray:
        """Lattice vectors as rows, zero where the box is not periodic."""
        low, high = (
            np.array((c_double * 3).from_address(self.global_address(name)))
            for name in ("boxlo", "boxhi")
        )
        box = np.diag(high - low)
        box[1, 0], box[2, 0], box[2, 1] = (self.number(tilt) for tilt in ("xy", "xz", "yz"))
        return box * np.array(self.periodicity())[:, None]

    def atom_count(self) -> int:
        return round(self.bind("get_natoms", c_double)())

    def uses_respa(self) -> bool:
        return bool(self.global_address("respa_levels"))

    def array(self, name: str, kind: Any, count: int | None = None) -> np.ndarray | None:
        """A view of a per-atom vector of this rank, or None if the atom style lacks it."""
        count = self.setting("nlocal") if count is None else count
        where = self._atom(name.encode())
        if not count:
            return np.zeros(0, kind)
        return np.ctypeslib.as_array((kind * count).from_address(where)) if where else None

    def local_ids(self) -> np.ndarray:
        ids = self.array("id", ctypes.c_int64 if self.setting("tagint") == 8 else ctypes.c_int32)
        assert ids is not None
        return ids

    def by_id(self, ids: list[int], local_values: Any, processes: Processes) -> np.ndarray:
        """Per-atom values of these atoms, on every rank; 0 for an absent atom."""
        wanted, places = np.unique(ids, return_inverse=True)
        _, here, there = np.intersect1d(self.local_ids(), wanted, return_indices=True)
        values = np.zeros(len(wanted))
        values[there] = np.broadcast_to(local_values, self.setting("nlocal"))[here]
        processes.sum_over_walker(values)
        return values[places]

    def masses(self, ids: list[int], processes: Processes) -> list[float]:
        local = self.array("rmass", c_double) if self.setting("rmass_flag") else None
        if local is None:
            per_type: Any = self.array("mass", c_double, self.setting("ntypes") + 1)
            local = per_type[self.array("type", c_int)]
        masses = self.by_id(ids, local, processes)
        if not (masses > 0).all():
            raise InputError(
                f"atom {ids[int(np.argmin(masses > 0))]} is absent or has no mass at the fix line, "
                'which weights = "mass" needs'
            )
        return list(masses.tolist())

    def fixes(self, processes: Processes) -> list[Fix]:
        """In the order in which they act. Only the `info` command tells styles and groups."""
        with tempfile.NamedTemporaryFile("r", prefix="ttmetad-") as file:
            self.command(f'info fixes groups out overwrite "{file.name}"'.encode())
            text = processes.on_leader(file.read)
        bits = {name: 1 << int(k) for k, name in re.findall(r"Group\[\s*(\d+)\]:\s+(\S+)", text)}
        rows = re.findall(r"Fix\[\s*\d+\]:\s+(\S+?),\s+style = (\S+?),\s+group = (\S+)", text)
        return [Fix(name, style, group, bits.get(group, 0)) for name, style, group in rows]
