"""A frozen bias as a file that needs nothing but torch: TorchScript, or torch.export's .pt2."""

import copy
import io
import json
import math
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor, nn

from .. import __version__
from ..cvs.base import Variable
from ..cvs.collection import checked_like
from ..errors import InputError, library_message, suggest, warn
from ..io.files import PathLike, replacing
from ..metadynamics import TTMetadynamics
from ..transfer import unconverted_formulas
from ..units import PLUMED_UNITS, Units
from . import wrappers
from .choices import DEFAULT_INPUT, INPUTS, Preset

EXPORT_VERSION = 1
METADATA_FILE = "ttmetad.json"
# Each preset's input, the module that gives it the shapes of its loader, and its units.
PRESETS: dict[str, tuple[str, Any, Units]] = {
    Preset.PLUMED: ("cvs", wrappers.ForPlumed, PLUMED_UNITS),
    Preset.OPENMM: ("positions", wrappers.WithoutBox, PLUMED_UNITS),
    Preset.OPENMM_PERIODIC: ("positions", wrappers.WithBox, PLUMED_UNITS),
    Preset.METATOMIC: ("positions", None, Units("eV", "angstrom")),  # wrapped as it is saved
}


def export(
    metad: TTMetadynamics, path: PathLike, *, input: str | None = None, preset: str | None = None
) -> None:
    """Write the bias as it is now, with pending hills, smoothing and walls, as a frozen file.

    Loading it needs torch or libtorch, and nothing of this package.

    Args:
        metad: The bias.
        path: The file, which is replaced if it exists. It is TorchScript, unless the name ends in
            .pt2: that is written by `torch.export`, in float64 with one batch dimension.
        input: "cvs", the default, maps `(..., D)` to `(...)`; a wall on a logged CV extends the
            row up to that CV. "positions" maps `(..., atoms, 3)` and an optional box to `(...)`.
            Both are in the units of `metad`.
        preset: "plumed", "openmm" or "openmm-periodic" gives that loader's shapes, in kJ/mol and
            nm. "metatomic" gives a model of that library, in eV and angstrom. `metad` must then
            name its units.

    Raises:
        InputError: If the units cannot be converted, or a CV cannot be exported with positions
            as the input. Nothing is then written.

    Examples:
        A hill of 1 kcal/mol at 5 angstrom is, for PLUMED, one of 4.184 kJ/mol at 0.5 nm:

        >>> import torch
        >>> from torch_ttmetad import Distance, TTMetadynamics, export
        >>> d = Distance("d", (0, 1), bounds=(0, 10))
        >>> units = {"energy_unit": "kcal/mol", "length_unit": "angstrom"}
        >>> metad = TTMetadynamics([d], sigma=0.5, height=1.0, bias_factor=10, kT=0.6, **units)
        >>> metad.deposit(torch.tensor([5.0]))
        >>> export(metad, "bias.pt", preset="plumed")
        >>> torch.jit.load("bias.pt")(torch.tensor([[0.5]]))
        tensor([[4.1840]])
    """
    path = Path(path)
    if preset is not None and preset not in PRESETS:
        raise InputError(f"preset: found '{preset}'; {suggest(preset, PRESETS)}")
    needed = PRESETS[preset][0] if preset else input or DEFAULT_INPUT
    if input not in (None, needed) or needed not in INPUTS:
        raise InputError(
            f"input: expected {needed if preset else ' or '.join(INPUTS)}, found {input!r}"
        )
    if preset and path.suffix == ".pt2":
        raise InputError(f"{path}: the loader of preset '{preset}' takes TorchScript; expected .pt")

    units = PRESETS[preset][2] if preset else metad.units
    energy = metad.units.factor("energy", units)
    if not metad.bias.dimension:
        raise InputError("expected a bias to export, found no biased CV")
    if metad.ladder is not None:
        warn("the file leaves the ladder of temperatures out, since it never sees the potential")
    with torch.no_grad():  # else the copies of a TorchScript module's weights are not leaves
        snapshot = copy.deepcopy(metad).cpu().double().requires_grad_(False)
    axes = metad.all_axes[: max(metad.bias.dimension, metad.walls.width)]
    scales = [units.factor(axis.quantity, metad.units) for axis in axes]
    module: nn.Module
    if needed == "cvs":
        _warn_of_unconverted(metad, units)
        module = wrappers.FromCVs(snapshot.bias, snapshot.walls, scales, energy)
    else:
        _check_cvs(snapshot, path)
        module = wrappers.FromPositions(snapshot, units.factor("length", metad.units), energy)
    if preset and (wrapper := PRESETS[preset][1]):
        module = wrapper(module)
    metadata = {
        "format": EXPORT_VERSION,
        "version": __version__,
        "input": needed,
        "preset": preset,
        "energy_unit": units.energy,
        "length_unit": units.length,
        "run_length_unit": metad.units.length,
        "cvs": [
            {
                "name": axis.name,
                "bounds": [axis.lower / s, axis.upper / s] if math.isfinite(axis.span) else None,
                "periodic": axis.periodic,
                "quantity": axis.quantity,
                "unit": units.name(axis.quantity),
            }
            for axis, s in zip(axes, scales, strict=True)
        ],
        "atoms": _atoms(metad) if needed == "positions" else None,
        "walls": [wall.cv for wall in metad.walls.settings],
    }
    extra_files = {METADATA_FILE: json.dumps(metadata)}
    with replacing(path) as stream, warnings.catch_warnings(action="ignore"):
        if path.suffix == ".pt2":
            _save_program(module.eval(), metadata, stream, extra_files)
        elif preset == Preset.METATOMIC:
            _repack(_metatomic_archive(module.eval(), metad.cvs.names), stream, extra_files)
        else:
            torch.jit.save(torch.jit.script(module.eval()), whole := io.BytesIO())
            _repack(whole, stream, extra_files)


def exported_units(metadata: dict[str, Any]) -> Units:
    return Units(metadata["energy_unit"], metadata["length_unit"])


def _atoms(metad: TTMetadynamics) -> list[int] | None:
    cvs = metad.all_cvs
    if any(cv.uses_all_atoms for cv in cvs):
        return None
    return sorted({int(atom) for cv in cvs for atom in cv.atom_indices})


def _warn_of_unconverted(metad: TTMetadynamics, units: Units) -> None:
    """Nothing says that a Variable is a length unless its user does."""
    axes = [cv.axes[0] for cv in metad.cvs if isinstance(cv, Variable)]
    names = [
        axis.name
        for axis in axes
        if axis.quantity == "number" and not (axis.periodic and math.isclose(axis.span, math.tau))
    ]
    numbers = [axis.name for axis in metad.cvs.axes if axis.quantity == "number"]
    names += unconverted_formulas(numbers, metad.all_cvs, metad.all_cvs, 0.1)
    if names and metad.units.is_physical("length") and units.length != metad.units.length:
        warn(
            f"the file takes {names} as plain numbers, so a length among them stays in "
            f"{metad.units.length}, not {units.length}; to have it converted, name it with "
            '`compress --length`, or give its CV quantity="length"'
        )


def _check_cvs(metad: TTMetadynamics, path: Path) -> None:
    cvs = metad.all_cvs
    if metad.walls.width <= metad.bias.dimension:
        cvs, metad.logged = metad.cvs.with_inputs(), type(metad.logged)([])
    for cv in checked_like(cvs, None):
        try:
            if path.suffix != ".pt2":
                with warnings.catch_warnings(action="ignore"):
                    torch.jit.script(cv)
        except Exception as error:  # the compiler raises all kinds
            raise InputError(
                f"CV '{cv.name}': expected a function that torch.jit.script accepts, or a .pt2 "
                f"file; got: {library_message(error)}"
            ) from None


def _metatomic_archive(module: nn.Module, cv_names: list[str]) -> IO[bytes]:
    try:
        from .metatomic import archive_of
    except ImportError as error:
        raise InputError(
            f"preset: 'metatomic' needs that library ({library_message(error)}); "
            "install this package with its extra: pip install '.[metatomic]'"
        ) from None
    return io.BytesIO(archive_of(module, cv_names))


def _repack(archive: IO[bytes], stream: IO[bytes], extra_files: dict[str, str]) -> None:
    """Add our files to TorchScript's, and drop the debug records with their paths and sources."""
    with zipfile.ZipFile(archive) as source, zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            if not name.endswith(".debug_pkl"):
                record = zipfile.ZipInfo(name)
                target.writestr(record, source.read(name), source.getinfo(name).compress_type)
        folder = source.namelist()[0].partition("/")[0]
        for name, text in extra_files.items():
            target.writestr(zipfile.ZipInfo(f"{folder}/extra/{name}"), text)


def _save_program(
    module: nn.Module, metadata: dict[str, Any], stream: IO[bytes], extra_files: dict[str, str]
) -> None:
    free = torch.export.Dim.DYNAMIC
    options: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
    example: tuple[Tensor, ...] = (torch.rand(5, len(metadata["cvs"]), **options),)
    shapes: tuple[Any, ...] = ({0: free},)
    if metadata["input"] == "positions":
        if metadata["atoms"] is None:
            raise InputError("a .pt2 file of positions needs every TorchCV to name its atoms")
        n_atoms = max(metadata["atoms"], default=0) + 7
        example = (torch.rand(5, n_atoms, 3, **options), torch.eye(3, **options))
        shapes = ({0: free, 1: free}, None)
    try:
        program = torch.export.export(module, example, dynamic_shapes=shapes)
    except Exception as error:  # the tracer raises all kinds
        raise InputError(
            f"expected CVs that torch.export can trace; got: {library_message(error)}"
        ) from None
    for graph_module in program.graph_module.modules():
        for node in graph_module.graph.nodes if hasattr(graph_module, "graph") else ():
            node.meta.pop("stack_trace", None)  # it holds the paths of the source files
    torch.export.save(program, stream, extra_files=extra_files)
