"""From a config's [potential] table, or the user's own object, to a `Potential`."""

import runpy
from typing import Any

import torch

from torch_ttmetad.config.tables import Table
from torch_ttmetad.errors import InputError, abridged, error_context, warn
from torch_ttmetad.io.torchscript import load_script
from torch_ttmetad.lammps_interface.potentials.base import Potential
from torch_ttmetad.lammps_interface.potentials.torch_function import TorchPotential
from torch_ttmetad.lammps_interface.potentials.user_code import describe_failure
from torch_ttmetad.units import Units


def as_potential(
    model: Any,
    elements: object,
    units: Units,
    device: torch.device,
    brief_errors: bool = False,
    *,
    charge: object = None,
    spin: object = None,
) -> Potential:
    """`model` is an ASE calculator, or a torch function of (positions, types, box)."""
    is_calculator = hasattr(model, "get_potential_energy") and (
        hasattr(model, "implemented_properties") or not callable(model)
    )
    if is_calculator and isinstance(model, type):
        name = model.__name__
        raise InputError(f"expected a calculator, found the class {name}; write {name}()")
    if is_calculator:
        from torch_ttmetad.lammps_interface.potentials.ase_calculator import AsePotential
        from torch_ttmetad.lammps_interface.potentials.charge_state import ChargeState

        return AsePotential(model, elements, units, ChargeState(charge, spin))
    if not callable(model):
        raise InputError(
            "expected an ASE calculator, or a torch module or function of (positions, types, box), "
            f"found {abridged(repr(model))}"
        )
    if charge is not None or spin is not None:
        raise InputError(
            "charge and spin reach only an ASE calculator, but found a torch potential, which gets "
            "(positions, types, box); build them into it, or give the model's calculator"
        )
    potential = TorchPotential(model, units, device, brief_errors)
    if elements is not None:
        warn("potential: only an ASE calculator gets 'elements'; a torch one gets LAMMPS's types")
    return potential


def configured_potential(table: Table, device: torch.device) -> Potential:
    """The potential that a config's [potential] table names."""
    with error_context(table.label):
        units = Units(table.get("energy_unit", None), table.get("length_unit", None))
        if ("file" in table) == ("factory" in table):
            raise InputError("expected one of the keys 'file' and 'factory'")
    model = load_script(table.path("file")).eval() if "file" in table else _call_factory(table)
    with error_context(table.label):
        elements, charge, spin = (table.get(key, None) for key in ("elements", "charge", "spin"))
        return as_potential(model, elements, units, device, True, charge=charge, spin=spin)


def _call_factory(table: Table) -> Any:
    file, _, name = table.text("factory").rpartition(":")
    where = table.where("factory")
    if not (table.folder / file).is_file():
        raise InputError(f"{where}: expected \"FILE.py:function\", found no file '{file or name}'")
    try:
        factory = runpy.run_path(str(table.folder / file)).get(name)
    except (Exception, SystemExit) as error:
        raise InputError(f"{where}: {file} raised {describe_failure(error)}") from None
    if not callable(factory):
        raise InputError(f"{where}: {file} has no function '{name}'")
    try:
        model = factory()
    except (Exception, SystemExit) as error:
        raise InputError(f"{where}: {name}() raised {describe_failure(error)}") from None
    if model is None:
        raise InputError(f"{where}: {name}() returned nothing; expected it to return the potential")
    return model
