"""Free energies are found in kT, and converted on request."""

from dataclasses import replace

from ..errors import InputError
from ..metadynamics import TTMetadynamics
from ..units import Units, unit_name
from .defaults import ENERGY_UNIT
from .histograms import PMF


def kelvin_of(metad: TTMetadynamics) -> float | None:
    """None if the energy unit is reduced or has no name."""
    if not metad.units.is_physical("energy"):
        return None
    return metad.units.kelvin(metad.kT)


def size_of_kt(metad: TTMetadynamics, unit: str) -> tuple[str, float]:
    """The unit's standard spelling, and kT in it."""
    if str(unit).strip().lower() == ENERGY_UNIT.lower():
        return ENERGY_UNIT, 1.0
    name = unit_name(str(unit), "energy")
    if not metad.units.is_physical("energy"):
        raise InputError(
            f"energy unit: the run's is {metad.units.energy or 'unnamed'}, so its free energies "
            f"cannot be given in {name}; expected kT"
        )
    return name, metad.kT * metad.units.factor("energy", Units(name))


def converted(pmf: PMF, metad: TTMetadynamics, unit: str) -> PMF:
    name, kT = size_of_kt(metad, unit)
    return replace(
        pmf, free_energy=pmf.free_energy * kT, error=pmf.error * kT, energy_unit=name, kT=kT
    )
