"""The TOML config of a run."""

import contextlib
import math
import tomllib
import warnings
from pathlib import Path
from typing import Any

from ..cvs.base import CollectiveVariable
from ..cvs.collection import CVSet, adopt_anchors, describe, rebuild
from ..errors import InputError, error_context, positive_number, whole_number
from ..io.files import PathLike, read_text
from ..io.topology import open_universe, select_ids
from ..limits import MAX_CVS
from ..metadynamics import TTMetadynamics
from ..schema import REQUIRED, TABLES, TOP, WALL
from ..store.settings import differences
from ..units import BOLTZMANN, Units
from .cv_tables import CVTable, Masses, unit_masses
from .structures import StructureFile, reference_file, topology_file
from .tables import Table

TOP_KEYS = (*TOP.keys, "cv", "wall", *TABLES)


class Config:
    """Read and checked at once; `build` makes the bias when the engine's units are known.

    Every file that it names is read now, so nothing that happens later changes its meaning.
    With `learns` false an exported file is the bias, and the keys of hills may be left out.
    """

    def __init__(self, path: PathLike, learns: bool = True) -> None:
        self.path, self._learns = Path(path), learns
        text = read_text(path)
        with error_context(path):
            try:
                content = tomllib.loads(text.replace("\u00a0", " "))
            except tomllib.TOMLDecodeError as error:
                raise InputError(f"not valid TOML: {error}") from None
            self._read(Table(content, "", self.path.parent, TOP).allow(TOP_KEYS))
        # A dry run in one system of units finds nearly every mistake before an engine starts.
        with warnings.catch_warnings(action="ignore"):
            self.build(Units("kcal/mol", "angstrom"), BOLTZMANN / 4.184, unit_masses)
            self.structure_files = self._structure_files()

    def _structure_files(self) -> list[StructureFile]:
        files = []
        if "topology" in self._top:
            selected = [
                atom
                for cv in self.cvs
                if _has_text([cv.table.get(key, 0) for key in ("atoms", "neighbours")])
                for group in cv.groups
                for atom in group
            ]
            with contextlib.suppress(InputError):  # a selection has raised it, if there is one
                universe = self._top.read("topology", open_universe)
                files.append(topology_file(self._top.path("topology"), universe, selected))
        for cv in self.cvs:
            if cv.kind == "rmsd" and isinstance(cv.table.get("reference"), str):
                label = f"{cv.table.where('reference')} {cv.table.path('reference')}"
                universe = cv.table.read("reference", open_universe)
                files.append(reference_file(label, universe, cv.groups[0]))
        return files

    def with_code(self, metad: TTMetadynamics, stored: dict[str, Any]) -> TTMetadynamics:
        """Give a loaded bias back its TorchScript CVs. `stored` is the run's description."""
        scripted = {cv.names[0]: cv for cv in self.cvs if cv.kind == "torchscript"}
        for part in ("cvs", "logged"):
            members: list[CollectiveVariable] = []
            for description in stored[part]:
                table = scripted.get(description["name"])
                if table is None:
                    members += rebuild([description])
                    continue
                members.append(table.build(metad.units, unit_masses))
                adopt_anchors(members[-1:], [description])
                for difference in differences(description, describe(members[-1:])[0]):
                    raise InputError(f"{self.path}: not the run's config: {difference}")
            setattr(metad, part, CVSet(members))
        return metad

    def _read(self, top: Table) -> None:
        self._top = top
        self._tables = {name: top.table(name, section) for name, section in TABLES.items()}
        self._walls = top.tables("wall", WALL)
        self.potential = self._tables["potential"] if "potential" in top else None
        self.temperature = positive_number(top.setting("temperature"), "temperature")

        def select(selection: str) -> list[int]:
            if "topology" not in top:
                raise InputError("a selection needs the key 'topology' at the top of the config")
            return select_ids(top.read("topology", open_universe), selection)

        tables = top.tables("cv")
        whole_number(len(tables), "the number of [[cv]] tables", 1, 4 * MAX_CVS)
        self.cvs = [CVTable(table, select) for table in tables]
        self.pace = self._tables["metadynamics"].setting("pace")
        self.freeze_at = self._tables["metadynamics"].setting("freeze_at")
        self.stride = self._tables["output"].setting("stride")
        self.walkers = self._tables["walkers"].setting("count")

    def _needed(self, stand_in: Any) -> Any:
        return REQUIRED if self._learns else stand_in

    def atoms(self) -> dict[int, str]:
        """Every atom ID in use, with the name of a CV that uses it."""
        return {atom: cv.names[0] for cv in self.cvs[::-1] for group in cv.groups for atom in group}

    def build(self, units: Units, boltzmann: float, masses: Masses) -> TTMetadynamics:
        with error_context(self.path):
            main = self._tables["metadynamics"]
            biased = [cv for cv in self.cvs if cv.is_biased]
            modules = [cv.build(units, masses) for cv in biased]
            logged = [cv.build(units, masses) for cv in self.cvs if not cv.is_biased]
            axes = [axis for module in modules for axis in module.axes]
            quantities = {axis.name: axis.quantity for cv in modules + logged for axis in cv.axes}
            sigma, smoothing, sizes = [], [], []
            for cv, module in zip(biased, modules, strict=True):
                table = cv.table
                stand_in = self._needed([min(axis.span, 1e9) / 20 for axis in module.axes])
                sigma += cv.per_output(table.amount("sigma", cv.quantity, units, stand_in), "sigma")
                widths = table.amount("smoothing", cv.quantity, units, None)
                widths = main.setting("smoothing", units, cv.quantity) if widths is None else widths
                smoothing += cv.per_output(widths, "smoothing")
                size = table.get("basis_size", main.setting("basis_size"))
                sizes += cv.per_output(size, "basis_size")
            with error_context("[sketch]"):
                sketch = self._tables["sketch"].settings(units)
            has_blocks = "blocks" in self._tables["parallel_bias"]
            return TTMetadynamics(
                modules,
                sigma,
                main.setting("height", units, default=0.0 if has_blocks else self._needed(1.0)),
                main.setting("bias_factor", default=self._needed(math.inf)),
                boltzmann * self.temperature,
                smoothing=smoothing,
                basis_size=sizes,
                sketch=sketch,
                parallel_bias=self._parallel_bias({axis.quantity for axis in axes}, units),
                walls=[
                    wall.settings(units, quantities.get(wall.text("cv"), "number"))
                    for wall in self._walls
                ],
                logged=logged,
                energy_unit=units.energy,
                length_unit=units.length,
            )

    def _parallel_bias(self, quantities: set[str], units: Units) -> Any:
        if "parallel_bias" not in self._top:
            return None
        quantity = min(quantities) if len(quantities) == 1 else "number"
        return self._tables["parallel_bias"].settings(units, quantity)


def _has_text(value: Any) -> bool:
    return any(map(_has_text, value)) if isinstance(value, list) else isinstance(value, str)
