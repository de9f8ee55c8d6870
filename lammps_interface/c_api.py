"""The few calls into LAMMPS's C library that the fixes need.

They go straight to C, so they work on any build since 2022, with or without its Python module.
"""

import ctypes
from ctypes import c_char_p, c_double, c_int, c_void_p
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_ttmetad.errors import InputError, RunError
from torch_ttmetad.lammps_interface.box import BOX_GLOBALS, fill_box
from torch_ttmetad.run.processes import Processes
from torch_ttmetad.units import REDUCED, Units

if TYPE_CHECKING:
    from lammps import lammps

DYNAMICS = 1  # of lammps_is_running, which gives 2 in a minimisation
_GLOBAL, _SCALAR, _VECTOR, _VECTOR_SIZE = 0, 0, 1, 3  # of lammps_extract_fix and _compute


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


class LammpsApi:
    """`lmp` is a `lammps` object, or the SELF that a script's `python` command passes."""

    def __init__(self, lmp: "lammps") -> None:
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
        self._has_id = self.bind("has_id", c_int, c_char_p, c_char_p)
        self._id_count = self.bind("id_count", c_int, c_char_p)
        self._id_name = self.bind("id_name", c_int, c_char_p, c_int, c_char_p, c_int)
        self._compute = self.bind(
            "extract_compute", ctypes.POINTER(c_double), c_char_p, c_int, c_int
        )
        self._fix = self.bind("extract_fix", c_void_p, c_char_p, c_int, c_int, c_int, c_int)
        self._free = ctypes.CFUNCTYPE(None, c_void_p)(self.function_address("free"))
        self._atom_count = self.bind("get_natoms", c_double)

    def function_address(self, name: str) -> int:
        return int(ctypes.cast(self._library[f"lammps_{name}"], c_void_p).value or 0)

    def bind(self, name: str, result: Any, *parameters: Any) -> Any:
        """A prototype of our own, which leaves those of the user's object alone."""
        function = ctypes.CFUNCTYPE(result, c_void_p, *parameters)(self.function_address(name))
        return lambda *arguments: function(self.handle, *arguments)

    def setting(self, name: str) -> int:
        return int(self._setting(name.encode()))

    def version(self) -> int:
        """The release's date, as 20250722."""
        return int(self.bind("version", c_int)())

    def global_address(self, name: str) -> int:
        return int(self._global(name.encode()) or 0)

    def number(self, name: str) -> float:
        return c_double.from_address(self.global_address(name)).value

    def text(self, name: str) -> str:
        """Empty where this version of LAMMPS does not tell."""
        where = self.global_address(name)
        return ctypes.string_at(where).decode() if where else ""

    def unit_style(self) -> UnitStyle:
        name = self.text("units")
        if name not in _UNIT_STYLES:
            raise InputError(f"units: expected {', '.join(_UNIT_STYLES)}, found {name}")
        return _UNIT_STYLES[name]

    def periodicity(self) -> list[bool]:
        """Under `dimension 2`, LAMMPS calls z periodic, but has no images along it."""
        flags = (c_int * 3).from_address(self.global_address("periodicity"))
        return [bool(flag) and k < self.setting("dimension") for k, flag in enumerate(flags)]

    def box(self, periodic: list[bool] | None = None) -> np.ndarray:
        """Lattice vectors as rows, zero where the box is not periodic."""
        box, pointer = np.zeros(9), ctypes.POINTER(c_double)
        low, high, xy, xz, yz = (ctypes.cast(self.global_address(n), pointer) for n in BOX_GLOBALS)
        fill_box(box, low, high, xy, xz, yz, periodic or self.periodicity())
        return box.reshape(3, 3)

    def atom_count(self) -> int:
        return round(self._atom_count())

    def has(self, category: str, name: str) -> bool:
        """Whether there is a "fix" or "compute" of this name."""
        return bool(self._has_id(category.encode(), name.encode()))

    def fix_names(self) -> list[str]:
        buffer = ctypes.create_string_buffer(1024)
        return [
            buffer.value.decode()
            for k in range(self._id_count(b"fix"))
            if self._id_name(b"fix", k, buffer, len(buffer))
        ]

    def compute_scalar(self, name: str) -> float:
        return float(self.compute_numbers(name, _SCALAR)[0])

    def compute_numbers(self, name: str, kind: int = _VECTOR) -> Any:
        """A pointer to a compute's global result."""
        numbers = self._compute(name.encode(), _GLOBAL, kind)
        if not numbers:
            raise RunError(f"LAMMPS could not evaluate compute {name} at this step")
        return numbers

    def fix_scalar(self, name: str) -> float:
        return self._take(self._fix(name.encode(), _GLOBAL, _SCALAR, 0, 0))

    def _take(self, where: int) -> float:
        value = c_double.from_address(where).value
        self._free(where)
        return value

    def fix_vector(self, name: str) -> np.ndarray:
        size = self._fix(name.encode(), _GLOBAL, _VECTOR_SIZE, 0, 0)
        rows = range(c_int.from_address(size).value if size else 0)
        return np.array(
            [self._take(self._fix(name.encode(), _GLOBAL, _VECTOR, k, 0)) for k in rows]
        )

    def has_extended_particles(self) -> bool:
        shapes = ("sphere", "radius", "ellipsoid", "line", "tri", "body")
        return any(self.setting(f"{shape}_flag") == 1 for shape in shapes)

    def uses_respa(self) -> bool:
        return bool(self.global_address("respa_levels"))

    def array(self, name: str, kind: Any, count: int | None = None) -> np.ndarray | None:
        """A view of a per-atom vector of this rank, or None if the atom style lacks it."""
        count = self.setting("nlocal") if count is None else count
        where = self._atom(name.encode())
        if not count:
            return np.zeros(0, kind)
        return np.ctypeslib.as_array((kind * count).from_address(where)) if where else None

    def vectors(self, name: str) -> np.ndarray:
        """A view of this rank's (atoms, 3) "x", "v" or "f"."""
        return rows_at(self._atom(name.encode()), self.setting("nlocal"))

    def _integers(self, setting: str) -> Any:
        return ctypes.c_int64 if self.setting(setting) == 8 else ctypes.c_int32

    def _required(self, name: str, kind: Any) -> np.ndarray:
        values = self.array(name, kind)
        assert values is not None
        return values

    def local_ids(self) -> np.ndarray:
        return self._required("id", self._integers("tagint"))

    def local_types(self) -> np.ndarray:
        return self._required("type", c_int)

    def local_masses(self) -> np.ndarray:
        if self.setting("rmass_flag"):
            return self._required("rmass", c_double)
        per_type: Any = self.array("mass", c_double, self.setting("ntypes") + 1)
        return np.asarray(per_type[self.local_types()])

    def in_group(self, group_bit: int) -> np.ndarray:
        """Of each of this rank's atoms."""
        return np.asarray(self._required("mask", c_int).astype(np.int64) & group_bit != 0)

    def from_all_ranks(self, local_values: np.ndarray, processes: Processes) -> np.ndarray:
        if processes.ranks_per_walker == 1:
            return local_values
        return np.concatenate(processes.walker_comm.allgather(local_values))

    def by_id(self, ids: Any, local_values: Any, processes: Processes) -> np.ndarray:
        """Per-atom values or vectors of these atoms, on every rank; 0 for an absent atom."""
        wanted, places = np.unique(ids, return_inverse=True)
        local_ids = self.local_ids()
        here = np.flatnonzero(np.isin(local_ids, wanted))
        shape = np.shape(local_values)[1:]
        values = np.zeros((len(wanted), *shape))
        found = np.broadcast_to(local_values, (len(local_ids), *shape))[here]
        values[np.searchsorted(wanted, local_ids[here])] = found
        processes.sum_over_walker(values)
        return values[places]

    def masses(self, ids: list[int], processes: Processes) -> list[float]:
        masses = self.by_id(ids, self.local_masses(), processes)
        if not (masses > 0).all():
            raise InputError(
                f"atom {ids[int(np.argmin(masses > 0))]} is absent or has no mass at the fix line, "
                'which weights = "mass" needs'
            )
        return list(masses.tolist())

    def bonds(self) -> np.ndarray:
        """(bonds, 2) IDs of the whole system, on every rank."""
        count = self._integers("bigint").from_address(self.global_address("nbonds")).value
        rows = np.zeros((count, 3), self._integers("tagint"))
        if count and self.setting("bond_per_atom"):  # atom_style template keeps none on its atoms
            self.bind("gather_bonds", None, c_void_p)(rows.ctypes.data)
        return rows[rows[:, 1] > 0, 1:].astype(np.int64)


def rows_at(pointer: int, count: int) -> np.ndarray:
    """A view of one of LAMMPS's (count, 3) arrays, whose rows are contiguous."""
    if not count:
        return np.zeros((0, 3))
    first_row = c_void_p.from_address(pointer).value or 0
    return np.ctypeslib.as_array((c_double * 3 * count).from_address(first_row))
