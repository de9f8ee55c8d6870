"""A system's total charge and spin, put where ASE calculators look for them.

xtb and tblite add up the initial charges and magnetic moments. UMA, MACE, ORB and metatomic read
`atoms.info`. Some programs go only by parameters of their own.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from ase import Atoms

from torch_ttmetad.errors import InputError, whole_number
from torch_ttmetad.lammps_interface.potentials.base import CHARGE_ROUNDING

_LARGEST = 10**6
_GRAIN = 2.0**-40  # multiples of it add up without rounding


class ChargeState:
    """`charge` is the total, in units of e, and `spin` the multiplicity. Either may be None."""

    def __init__(self, charge: object, spin: object) -> None:
        charge, spin = (
            int(x) if isinstance(x, float) and x.is_integer() else x for x in (charge, spin)
        )
        self._charge = self._spin = None
        self._has_applied = False
        if charge is not None:
            self._charge = whole_number(charge, "charge", -_LARGEST, _LARGEST)
        if spin is not None:
            self._spin = whole_number(spin, "spin (the multiplicity 2S + 1)", 1, _LARGEST)

    def apply(self, atoms: Atoms, charges: np.ndarray | None) -> None:
        """Set the atoms' charges, moments and info. `charges` are LAMMPS's, if it has any."""
        total = self._charge
        self._has_applied |= any(given is not None for given in (total, self._spin, charges))
        if not self._has_applied:
            return  # what a calculator itself notes in the atoms stays there
        if charges is not None:
            found = float(charges.sum())
            total = round(found) if total is None else total
            if abs(found - total) > CHARGE_ROUNDING:
                if self._charge is not None:
                    raise InputError(
                        f"potential: charge is {total}, but LAMMPS's charges add up to "
                        f"{round(found, 4):g}; make them agree, or leave charge out"
                    )
                total = None
        elif total is None and self._spin is not None:
            total = 0  # some calculators want both or neither
        atoms.info.pop("charge", None)
        if total is not None:
            atoms.info["charge"] = total
            charges = _adding_up_to(total, np.zeros(len(atoms)) if charges is None else charges)
        atoms.set_initial_charges(charges)
        if self._spin is not None:
            atoms.info.update(spin=self._spin, spin_multiplicity=self._spin)
            atoms.set_initial_magnetic_moments(_adding_up_to(self._spin - 1, np.zeros(len(atoms))))

    def doubts(self, atoms: Atoms, parameters: Mapping[str, object]) -> Iterator[str]:
        """After `apply`: refuse what cannot be, and yield the rest.

        parameters: the calculator's own.
        """
        if not self._has_applied:
            return
        total, spin = atoms.info.get("charge"), self._spin
        for key, name, given in (
            ("charge", "charge", self._charge),
            ("spin", "multiplicity", spin),
            ("spin", "mult", spin),
        ):
            if given is not None and parameters.get(name) not in (None, given):
                raise InputError(
                    f"potential: {key} is {given}, but the calculator has its own {name} = "
                    f"{parameters[name]}; make them agree"
                )
        if total is None:
            if atoms.has("initial_charges"):
                yield (
                    "potential: LAMMPS's charges add up to no whole number, but to "
                    f"{atoms.get_initial_charges().sum():.2f}; a calculator may round or ignore it"
                )
            return
        if total and parameters.get("charge") not in (None, total):
            yield (
                f"potential: LAMMPS's charges add up to {total}, but the calculator has its own "
                f"charge = {parameters['charge']}, which it may prefer"
            )
        electrons = int(atoms.numbers.sum()) - total
        found = f"potential: with a charge of {total} the system has {electrons} electrons"
        if electrons < 0 and self._charge is not None:
            raise InputError(f"{found}; check charge and elements")
        if spin is not None and (spin > electrons + 1 or (electrons + spin) % 2 == 0):
            raise InputError(
                f"{found}, so expected an {'even' if electrons % 2 else 'odd'} spin (the "
                f"multiplicity 2S + 1) of at most {electrons + 1}, found {spin}"
            )
        if total and electrons % 2 and not (spin or parameters.get("multiplicity")):
            yield f"{found}, but a calculator may take it for a singlet; give spin, such as 2"


def _adding_up_to(total: int, values: np.ndarray) -> np.ndarray:
    """All shifted alike, to an exact sum: a calculator may cut -0.9999999 down to 0."""
    shifted = np.round((values + (total - values.sum()) / len(values)) / _GRAIN) * _GRAIN
    shifted[0] += total - shifted.sum()
    return np.asarray(shifted)
