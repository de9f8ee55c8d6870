"""ttmetad init, compress and export."""

import sys
from argparse import Namespace
from pathlib import Path

from ..errors import InputError, error_context
from ..io.files import replacing
from ..units import PLUMED_UNITS, Units, read_range
from .ranges import named_values


def init(arguments: Namespace) -> None:
    from ..config.init import starting_config

    if arguments.output and Path(arguments.output).exists():
        raise InputError(f"{arguments.output} exists; choose another name")
    text = starting_config(arguments.topology, arguments.side_chains, arguments.select)
    if not arguments.output:
        sys.stdout.write(text)
        return
    with replacing(arguments.output) as stream:
        stream.write(text.encode())
    print(f"wrote {arguments.output}", file=sys.stderr)


def compress(arguments: Namespace) -> None:
    from ..forces.devices import usable_device
    from ..plumed.compress import import_hills

    given = Units(arguments.energy_unit, arguments.length_unit)
    units = given.or_else(PLUMED_UNITS)
    energy, length = (
        f"{units.name(x)}{'' if given.name(x) else f' (assumed; see --{x}-unit)'}"
        for x in ("energy", "length")
    )
    bounds = {}
    for name, ends in named_values(arguments.bounds, "--bounds", "NAME=LOW:HIGH").items():
        is_length = name in arguments.length  # any other CV with a unit can only be an angle
        with error_context(f"--bounds {name}" + ("" if is_length else " (not named by --length)")):
            bounds[name] = read_range(ends, "length" if is_length else "angle", units)
    record, relative = import_hills(
        arguments.hills,
        arguments.out,
        bounds,
        units,
        arguments.length,
        arguments.temperature,
        arguments.max_rank,
        usable_device(arguments.device),
    )
    print(
        f"read energies in {energy} and lengths in {length}, at {arguments.temperature:g} K\n"
        f"compressed {record.hills} hills to ranks {list(record.ranks) or [1]}; error at hill "
        f"centres: {record.rms_error:.2g} {units.energy} rms, {record.max_error:.2g} at most, "
        f"{100 * relative:.2g}% relative",
        file=sys.stderr,
    )


def export(arguments: Namespace) -> None:
    from ..config.reading import Config
    from ..exporting import write
    from ..store.run_folder import RunFolder, load

    if Path(arguments.output).exists() and not arguments.force:
        raise InputError(f"{arguments.output} exists; add --force to replace it")
    metad = load(arguments.run)
    if arguments.config:
        Config(arguments.config).with_code(metad, RunFolder(arguments.run).settings.metadynamics)
    write.export(metad, arguments.output, input=arguments.input, preset=arguments.preset)
    print(f"wrote {arguments.output}", file=sys.stderr)
