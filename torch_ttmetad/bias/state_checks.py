"""What gives stored coefficients their meaning travels with them, and is checked on loading."""

import math

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..units import REDUCED, SIZES, Units

STATE_VERSION = 3
_GEOMETRY_ROWS = ("bounds", "bounds", "sigma", "smoothing", "basis_size", "parallel_bias sigma")
_QUANTITIES = ("energy", "length")


def check_version(version: int) -> None:
    if version > STATE_VERSION:
        raise InputError(
            f"state: found format version {version}, expected at most {STATE_VERSION}; "
            "upgrade torch-ttmetad"
        )


def check_geometry(ours: Tensor, theirs: Tensor) -> None:
    ours, theirs = ours.double().cpu(), theirs.double().cpu()
    if theirs.shape != ours.shape:
        raise InputError(f"state: expected {ours.shape[1]} CVs, got {theirs.shape[1]}")
    for label, expected, found in zip(_GEOMETRY_ROWS, ours, theirs, strict=True):
        if not torch.allclose(expected, found, rtol=1e-6, atol=0.0):
            raise InputError(
                f"state: it was saved with other {label}: expected {expected.tolist()}, "
                f"got {found.tolist()}"
            )


def _sizes(quantity: str) -> dict[str | None, float]:
    return {None: 0.0, REDUCED: -1.0, **{name: size for name, size in SIZES[quantity].items()}}


def scales_of(kT: float, units: Units) -> Tensor:
    """kT, then the energy unit in kJ/mol and the length unit in nm: 0 if unnamed, -1 if reduced."""
    sizes = [_sizes(quantity)[units.name(quantity)] for quantity in _QUANTITIES]
    return torch.tensor([kT, *sizes], dtype=torch.float64, device="cpu")


def check_scales(
    stored: Tensor, kT: float, units: Units, *, has_lengths: bool, depends_on_kt: bool
) -> None:
    stored_kt, *sizes = stored.tolist()
    for quantity, size in zip(_QUANTITIES[: 1 + has_lengths], sizes, strict=False):
        known = _sizes(quantity)
        found, expected = min(known, key=lambda name: abs(known[name] - size)), units.name(quantity)
        if found and expected and found != expected:
            raise InputError(
                f"state: it has another {quantity}_unit: expected {expected}, got {found}"
            )
    if not math.isclose(stored_kt, kT, rel_tol=1e-3):
        message = f"state: it was saved with another kT: expected {kT:g}, got {stored_kt:g}"
        if depends_on_kt:
            raise InputError(f"{message}, and kT shapes a parallel bias")
        warn(f"{message}; that is right only for another temperature, not another energy unit")
