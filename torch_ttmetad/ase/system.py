"""ASE's atoms, as a config and a run folder need them."""

import io
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryWriter

from ..config.system import SystemAtoms
from ..io.files import replacing


def described(atoms: Atoms) -> SystemAtoms:
    """A group is a boolean array of the atoms, and types are the array that ASE reads for them."""
    ids = np.arange(1, len(atoms) + 1)
    masks = {name: mask for name, mask in atoms.arrays.items() if mask.dtype == bool}
    return SystemAtoms(
        ids=ids,
        masses=atoms.get_masses(),
        elements=atoms.get_chemical_symbols(),
        types=atoms.arrays.get("type"),
        group={name: ids[mask] for name, mask in masks.items() if mask.ndim == 1}.get,
    )


def write_restart(path: Path, atoms: Atoms, step: int) -> None:
    """Positions, cell, momenta and constraints, exactly, with the step in `info`."""
    frame, content = atoms.copy(), _Unclosed()
    frame.info["step"] = int(step)
    with TrajectoryWriter(content, master=True) as trajectory:
        trajectory.write(frame)
    with replacing(path) as stream:
        stream.write(content.getvalue())


class _Unclosed(io.BytesIO):
    """ASE's writer closes the stream that it was given."""

    def close(self) -> None:
        pass
