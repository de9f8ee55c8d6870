"""The commands and their flags."""

import argparse
from typing import Any, NoReturn

from .. import __version__
from ..analysis.defaults import BARRIER, BINS, DISCARD, ENERGY_UNIT, METHOD, METHODS, STATES
from ..errors import InputError, positive_number
from ..exporting.choices import DEFAULT_INPUT, INPUTS, Preset
from ..plumed.defaults import MAX_RANK, TEMPERATURE
from ..units import PLUMED_UNITS, SIZES, Units, read_quantity


class _Parser(argparse.ArgumentParser):
    def add_argument(self, *names: Any, **options: Any) -> Any:
        if options.get("default") not in (None, [], argparse.SUPPRESS):
            options["help"] += " (default: %(default)s)"
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}; see `{self.prog} --help`\n")


def _kelvin(text: str) -> float:
    try:
        return positive_number(read_quantity(text, "temperature", Units()), "the temperature")
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ttmetad", description="Tensor-train metadynamics (arXiv:2603.13549).")
    parser.add_argument("--version", action="version", version=f"torch-ttmetad {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str, **options: Any) -> Any:
        added = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, **options
        )
        added.set_defaults(module=module)
        return added.add_argument

    add = command(
        "run",
        "running",
        "run a LAMMPS script under the bias",
        epilog="Flags after -- go to LAMMPS.",
    )
    add("script", metavar="SCRIPT", help="has the line: fix ttmetad all external pf/callback 1 1")
    add("--config", required=True, metavar="FILE", help="the CVs and the hills, in TOML")
    add("--out", required=True, metavar="DIR", help="the run folder")
    add("--resume", action="store_true", help="go on from the restart file that the script reads")
    add("--start-from", metavar="DIR", help="begin with the bias of another run")
    add("--frozen", action="store_true", help="add no hills to the bias of --start-from")
    add("--bias", metavar="FILE", help="apply an exported file as a frozen bias")
    add("--device", default="cpu", help="for the sketch, torch CVs and potentials")

    add = command("pmf", "analysing", "print a reweighted free energy along one or two CVs")
    _add_free_energies(add)
    add("--cv", action="append", required=True, metavar="NAME", help="give it twice for a map")
    add("--bins", type=int, default=BINS, metavar="N", help="bins along each CV")
    add("--plot", metavar="FILE", help="also draw it, as .png, .pdf or .svg")

    add = command("difference", "analysing", "print the free energy of one region above another")
    _add_free_energies(add)
    for flag, name in (("--from", "first"), ("--to", "second")):
        where = f"the {name} region, as phi=-90:0deg; repeat it for more CVs"
        add(flag, dest=name, action="append", required=True, metavar="NAME=LOW:HIGH", help=where)

    add = command("states", "analysing", "list the metastable states, the lowest first")
    _add_free_energies(add)
    add("--cv", action="append", default=[], metavar="NAME", help="(default: all biased CVs)")
    add("--barrier", type=float, default=BARRIER, metavar="KT", help="the least around a basin")
    add("--bins", type=int, default=BINS, metavar="N", help="bins along each CV")
    add("--count", type=int, default=STATES, metavar="N", help="of the states to list")
    add("--plot", metavar="FILE", help="also draw them, as .png, .pdf or .svg")
    add("--trajectory", metavar="FILE", help="write a typical frame of each state from it")
    add("--topology", metavar="FILE", help="of the trajectory, if that names no atoms")
    add("--structures", default="states", metavar="DIR", help="where those frames go")
    add("--config", metavar="FILE", help="needed only for structures with a TorchScript CV")

    add = command("path", "analysing", "print the lowest path between two basins, and its barrier")
    _add_free_energies(add)
    for flag, name in (("--from", "first"), ("--to", "second")):
        where = f"a point in the {name} basin, in one CV or two, as phi=-80deg,psi=1.2"
        add(flag, dest=name, action="append", required=True, metavar="NAME=VALUE", help=where)
    add("--bins", type=int, metavar="N", help="along each CV (default: as the frames allow)")
    add("--plot", metavar="FILE", help="also draw it, as .png, .pdf or .svg")

    add = command("report", "analysing", "write DIR/report.html: can this run be trusted?")
    add("run", metavar="DIR")
    _add_reweighting(add)

    add = command("weights", "analysing", "print the CVs and the weight of each trajectory frame")
    add("run", metavar="DIR")
    add("topology", metavar="TOPOLOGY")
    add("trajectory", metavar="TRAJECTORY", help="ASE's, or any that MDAnalysis reads")
    add("--every", type=int, metavar="STEPS", help="steps between frames, if the file does not say")
    add("--first-step", type=int, metavar="STEP", help="of the first frame, if it is in doubt")
    add("--walker", type=int, default=0, metavar="K", help="who wrote it")
    add("--config", metavar="FILE", help="needed only for a TorchScript CV")
    _add_reweighting(add)

    add = command("cvs", "first_look", "print a config's CVs for a structure or a trajectory")
    add("config", metavar="CONFIG")
    add("structure", metavar="STRUCTURE")
    add("trajectory", nargs="?", metavar="TRAJECTORY", help="ASE's, or any that MDAnalysis reads")
    add("--periodic", metavar="AXES", help="such as xy, or none, if the file's box has open sides")

    add = command("init", "converting", "write a config with a molecule's torsions")
    add("topology", metavar="TOPOLOGY", help="a structure file with atom names, or with bonds")
    add("--select", metavar="SELECTION", help='only the torsions of these atoms, as "resid 10:14"')
    add("--side-chains", action="store_true", help="add the side-chain dihedrals")
    add("--output", metavar="FILE", help="a new file (default: standard output)")

    add = command("compress", "converting", "turn PLUMED's hills into a run folder")
    add("hills", nargs="+", metavar="HILLS")
    add("--out", required=True, metavar="DIR", help="the run folder")
    add("--bounds", action="append", default=[], metavar="NAME=LOW:HIGH", help="of a bounded CV")
    for quantity in ("energy", "length"):
        known, usual = ", ".join(SIZES[quantity]), PLUMED_UNITS.name(quantity)
        add(f"--{quantity}-unit", metavar="UNIT", help=f"of the files: {known} (default: {usual})")
    add("--length", action="append", default=[], metavar="NAME", help="a CV that is a length")
    add("--temperature", type=_kelvin, default=TEMPERATURE, metavar="K", help="of the run")
    add("--max-rank", type=int, default=MAX_RANK, metavar="N", help="of the train")
    add("--device", default="cpu", help="for the sketch")

    add = command("export", "converting", "write the bias as a TorchScript or .pt2 file")
    add("run", metavar="DIR")
    add("--output", required=True, metavar="FILE", help="TorchScript, unless it ends in .pt2")
    add("--input", choices=INPUTS, help=f"(default: {DEFAULT_INPUT})")
    add("--preset", choices=[*map(str, Preset)], help="that loader's interface")
    add("--config", metavar="FILE", help="needed only for positions through a TorchScript CV")
    add("--force", action="store_true", help="replace FILE if it exists")
    return parser


def _add_free_energies(add: Any) -> None:
    add("runs", nargs="+", metavar="DIR", help="several independent runs are pooled")
    known = ", ".join([ENERGY_UNIT, *SIZES["energy"]])
    add("--energy-unit", default=ENERGY_UNIT, metavar="UNIT", help=f"of the result: {known}")
    _add_reweighting(add)


def _add_reweighting(add: Any) -> None:
    add("--discard", type=float, default=DISCARD, metavar="FRACTION", help="of the run's start")
    add("--weights", choices=METHODS, default=METHOD, help="the estimator")
    add("--temperature", type=_kelvin, metavar="K", help="on the run's ladder; kT if reduced")
