"""An exported file as the frozen bias of a run."""

import json
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..cvs.base import make_axis
from ..errors import InputError, error_context, library_message, warn
from ..io.files import file_digest
from ..io.torchscript import load_script
from ..metadynamics import TTMetadynamics
from ..transfer import match_axes, unconverted_formulas
from ..units import Units
from .write import EXPORT_VERSION, METADATA_FILE, exported_units


class ExportedBias:
    def __init__(self, path: Path) -> None:
        self._path, self.digest = path, file_digest(path)
        if _is_for_metatomic(path):
            raise InputError(
                f"{path}: found a model for metatomic's engines; expected another export, "
                "such as that of --input positions"
            )
        extra: dict[str, Any] = {METADATA_FILE: ""}
        self._is_program = path.suffix == ".pt2"
        self._module = _load_program(path, extra) if self._is_program else load_script(path, extra)
        if not extra[METADATA_FILE]:
            raise InputError(f"{path}: expected a file from `ttmetad export`, found no metadata")
        self._metadata = json.loads(extra[METADATA_FILE])
        if self._metadata["format"] > EXPORT_VERSION:
            raise InputError(
                f"{path}: found format version {self._metadata['format']}, expected at most "
                f"{EXPORT_VERSION}; upgrade torch-ttmetad"
            )
        self._takes_positions = self._metadata["input"] == "positions"
        if self._takes_positions and self._metadata["atoms"] is None:
            raise InputError(f"{path}: to drive LAMMPS, each of its TorchCVs must name its atoms")
        self.atoms = tuple(self._metadata["atoms"] or ())

    def driver(self, metad: TTMetadynamics) -> Callable[[Tensor, Tensor, Tensor | None], Tensor]:
        """(every CV of `metad`, positions, box) -> the file's energy, in the units of `metad`."""
        with error_context(self._path):
            units = exported_units(self._metadata)
            energy = units.factor("energy", metad.units)
            if doubled := {wall.cv for wall in metad.walls.settings} & {*self._metadata["walls"]}:
                raise InputError(
                    f"it holds the wall on '{min(doubled)}'; take that out of the config"
                )
            if self._takes_positions:
                length = metad.units.factor("length", units)
            else:
                columns, scales = self._columns(metad)
        if self._is_program:  # whose operations name their device
            from torch.export.passes import move_to_device_pass

            module = move_to_device_pass(self._module, metad.device).module()
        else:
            module = self._module.to(metad.device)

        def drive(values: Tensor, positions: Tensor, box: Tensor | None) -> Tensor:
            if not self._takes_positions:
                inputs = [(values[columns] / values.new_tensor(scales))[None]]
            else:
                inputs = [positions[None] * length]
                if self._metadata["preset"] != "openmm":
                    inputs.append(positions.new_zeros(3, 3) if box is None else box * length)
                elif box is not None:
                    raise InputError(f"{self._path}: takes no box; export it as 'openmm-periodic'")
            return module(*inputs).sum() * energy

        return drive

    def _columns(self, metad: TTMetadynamics) -> tuple[list[int], list[float]]:
        """Where the file's CVs are among those of `metad`, and their factors into its units."""
        ours = {axis.name: axis for axis in metad.all_axes}
        theirs = [
            make_axis(cv["name"], cv["bounds"], cv["periodic"], cv["quantity"])
            for cv in self._metadata["cvs"]
        ]
        for axis in theirs:
            if axis.name not in ours:
                raise InputError(f"it needs the CV '{axis.name}', but the config has {list(ours)}")
        matched = [ours[axis.name] for axis in theirs]
        units = exported_units(self._metadata)
        # A preset converts only what it knows to be a length; the rest is as the run had it.
        unconverted = Units(units.energy, self._metadata.get("run_length_unit") or units.length)
        if unconverted.length != metad.units.length:
            numbers = [axis.name for axis in theirs if axis.quantity == "number"]
            for name in unconverted_formulas(numbers, metad.all_cvs, metad.all_cvs, 0.1):
                warn(
                    f"CV '{name}' is a plain number made of lengths, which {self._path} took in "
                    f"{unconverted.length}; expected a formula that gives the same values"
                )
        scales = [
            (unconverted if stored.quantity == "number" else units).factor(
                axis.quantity, metad.units
            )
            for axis, stored in zip(matched, theirs, strict=True)
        ]
        match_axes(matched, theirs, scales)
        return [list(ours).index(axis.name) for axis in theirs], scales


def _is_for_metatomic(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.endswith("/extra/metatomic-version") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def _load_program(path: Path, extra: dict[str, Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"), torch.device("cpu"):
            return torch.export.load(path, extra_files=extra)
    except Exception as error:  # the reader raises all kinds
        raise InputError(
            f"{path}: expected a file from torch.export ({library_message(error)})"
        ) from None
