"""LAMMPS's atoms, as a config's selections see them. Every rank of a walker asks together."""

import re
import tempfile
from functools import cache

import numpy as np

from torch_ttmetad.config.system import SystemAtoms
from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.run.processes import Processes

_FIRST_WITH_LABELS = 20220915


def system_atoms(api: LammpsApi, processes: Processes) -> SystemAtoms:
    """Between runs only."""
    if not api.atom_count():
        raise InputError("selections need the atoms, but LAMMPS has none yet at the fix line")

    def gathered(values: np.ndarray) -> np.ndarray:
        return api.from_all_ranks(values.copy(), processes)

    def written_by(command: str) -> str:
        with tempfile.NamedTemporaryFile("r", prefix="ttmetad-") as file:
            api.command(f'{command} "{file.name}"'.encode())
            return str(processes.on_leader(file.read))

    @cache
    def group(name: str) -> np.ndarray | None:
        listing = written_by("info groups out overwrite")
        found = re.search(rf"Group\[\s*(\d+)\]:\s+{re.escape(name)}\s+\((\w+)\)", listing)
        if found is None:
            return None
        if found[2] == "dynamic":
            raise InputError(f"group {name} is dynamic, but a CV keeps its atoms")
        return gathered(api.local_ids()[api.in_group(1 << int(found[1]))])

    @cache
    def type_labels() -> dict[str, int]:
        if api.version() < _FIRST_WITH_LABELS or api.setting("kokkos_active") == 1:
            return {}
        lines = re.findall(r"^labelmap atom (.*)", written_by("labelmap write"), re.MULTILINE)
        words = " ".join(lines).replace('"""', " ").split()
        return {label: int(kind) for kind, label in zip(words[::2], words[1::2], strict=True)}

    return SystemAtoms(
        gathered(api.local_ids()),
        gathered(api.local_masses()),
        types=gathered(api.local_types()),
        group=group,
        type_labels=type_labels,
        is_reduced=not api.unit_style().units.is_physical("energy"),
    )
