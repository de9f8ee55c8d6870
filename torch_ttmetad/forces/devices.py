"""Choosing where torch works."""

import os

import torch

from ..errors import InputError, library_message


def usable_device(name: str) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=name).item()
    except Exception as error:  # each back end has its own kind
        reason = library_message(error)
        raise InputError(
            f"device: expected one such as cpu or cuda, found '{name}' ({reason})"
        ) from None
    return torch.device(name)


def share_cores_with_the_engine() -> None:
    """One thread a process, as in LAMMPS, unless OMP_NUM_THREADS asks for more."""
    if not os.environ.get("OMP_NUM_THREADS"):
        torch.set_num_threads(1)
