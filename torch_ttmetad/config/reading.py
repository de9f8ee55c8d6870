"""The TOML config of a run."""

import contextlib
import math
import tomllib
import warnings
from pathlib import Path
from typing import Any

from ..chemistry.elements import element_symbol
from ..cvs.base import CollectiveVariable
from ..cvs.collection import adopt_anchors, describe, rebuild
from ..errors import InputError, error_context, positive_number, suggest, whole_number
from ..io.files import PathLike, read_text
from ..io.topology import open_universe
from ..ladder import Multithermal
from ..limits import MAX_CVS
from ..metadynamics import TTMetadynamics
from ..schema import REQUIRED, TABLES, TOP, WALL
from ..store.settings import differences
from ..units import Units
from .cv_tables import Masses, unit_masses
from .selectors import Selector, fit_stand_ins, is_stand_in
from .structures import StructureFile, reference_file, topology_file
from .system import SystemAtoms
from .tables import Table

TOP_KEYS = (*TOP.keys, "cv", "wall", *TABLES)
_UNIT_STYLES = {"real": Units("kcal/mol", "angstrom"), "metal": Units("eV", "angstrom")}


class Config:
    """Read and checked at once; `build` makes the bias when the engine's units are known.

    Selections that no topology answers are resolved by `build`, against the system that runs.
    Every file that it names is read now, so nothing that happens later changes its meaning.
    With `learns` false an exported file is the bias, and the keys of hills may be left out.
    With `measures_only` it serves `build_cvs` alone, and needs nothing that a bias does.
    """

    def __init__(self, path: PathLike, learns: bool = True, measures_only: bool = False) -> None:
        self.path, self.learns = Path(path), learns
        text = read_text(path)
        with error_context(path):
            try:
                content = tomllib.loads(text.replace("\u00a0", " "))
            except tomllib.TOMLDecodeError as error:
                raise InputError(f"not valid TOML: {error}") from None
            self._read(Table(content, "", self.path.parent, TOP).allow(TOP_KEYS))
        # A dry run in one system of units finds nearly every mistake before an engine starts.
        with warnings.catch_warnings(action="ignore"):
            units = self.units or _UNIT_STYLES["real"]
            if all(fit_stand_ins(cv, units) for cv in self.cvs) and not measures_only:
                self._build(units, units.boltzmann(), unit_masses)
            self.structure_files = self._structure_files()

    @property
    def needs_system(self) -> bool:
        return any(selector.pending for selector in self._selectors)

    @property
    def bare_numbers(self) -> dict[str, str]:
        """For "energy" and "length", the first key whose value depends on the engine's units."""
        tables = [*(cv.table for cv in self.cvs), *self._walls, *self._tables.values()]
        found = {kind: key for table in tables[::-1] for kind, key in table.bare_numbers.items()}
        return {kind: found[kind] for kind in ("energy", "length") if kind in found}

    def _structure_files(self) -> list[StructureFile]:
        files = []
        if "topology" in self._top:
            selected = [
                atom for each in self._selectors if each.from_topology for atom in each.known_ids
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
        parts: dict[str, list[CollectiveVariable]] = {"cvs": [], "logged": []}
        for part, members in parts.items():
            for description in stored[part]:
                table = scripted.get(description["name"])
                if table is None:
                    members += rebuild([description])
                    continue
                if any(map(is_stand_in, table.groups[0] if table.groups else ())):
                    # The system that the selection met is gone, but the run kept its atoms.
                    table.groups[0] = [index + 1 for index in description.get("atoms") or ()]
                members.append(table.build(metad.units, unit_masses))
                adopt_anchors(members[-1:], [description])
                for difference in differences(description, describe(members[-1:])[0]):
                    raise InputError(f"{self.path}: not the run's config: {difference}")
        metad.set_cvs(parts["cvs"], parts["logged"])
        return metad

    def _read(self, top: Table) -> None:
        self._top = top
        self._tables = {name: top.table(name, section) for name, section in TABLES.items()}
        self._walls = top.tables("wall", WALL)
        self.potential = self._tables["potential"] if "potential" in top else None
        self.temperature = positive_number(top.setting("temperature"), "temperature")
        style = top.text("units").lower() if "units" in top else None
        if style is not None and style not in _UNIT_STYLES:
            raise InputError(f"units: found '{style}'; {suggest(style, _UNIT_STYLES)}")
        self.units = None if style is None else _UNIT_STYLES[style]

        tables = top.tables("cv")
        whole_number(len(tables), "the number of [[cv]] tables", 1, 4 * MAX_CVS)
        self._selectors = [Selector(top, table) for table in tables]
        self.cvs = [selector.draft() for selector in self._selectors]
        self._type_elements = self._elements() if self.needs_system else None
        self.pace = self._tables["metadynamics"].setting("pace")
        self.freeze_at = self._tables["metadynamics"].setting("freeze_at")
        self.stride = self._tables["output"].setting("stride")
        self.walkers = self._tables["walkers"].setting("count")

    def _elements(self) -> list[str] | None:
        """Of types 1, 2, ..."""
        given = self._tables["potential"].setting("elements")
        if given is None:
            return None
        with error_context("[potential]: elements"):
            if not isinstance(given, list):
                raise InputError(f'expected a list such as ["Li", "O"], found {given!r}')
            return [element_symbol(word) for word in given]

    def _needed(self, stand_in: Any) -> Any:
        return REQUIRED if self.learns else stand_in

    def atoms(self) -> dict[int, str]:
        """Every atom ID known to be in use, with the name of a CV that uses it."""
        pairs = list(zip(self.cvs, self._selectors, strict=True))
        return {atom: cv.names[0] for cv, selector in pairs[::-1] for atom in selector.known_ids}

    def build(self, units: Units, boltzmann: float, system: SystemAtoms | Masses) -> TTMetadynamics:
        """Unless the config `needs_system`, the masses of given atom IDs will do for `system`."""
        if self.units is not None and self.units != units:
            raise InputError(
                f"{self.path}: units: the config is in {self.units.energy} and "
                f"{self.units.length}, but the script in {units.energy} and {units.length}; "
                "expected the same"
            )
        self._resolve(system)
        masses = system.masses_of if isinstance(system, SystemAtoms) else system
        return self._build(units, boltzmann, masses)

    def build_cvs(self, units: Units, system: SystemAtoms) -> list[CollectiveVariable]:
        """All the CVs in the config's order, without a bias."""
        self._resolve(system)
        with error_context(self.path):
            return [cv.build(units, system.masses_of) for cv in self.cvs]

    def _resolve(self, system: SystemAtoms | Masses) -> None:
        if self.needs_system:
            if not isinstance(system, SystemAtoms):
                raise InputError(f"{self.path}: its selections need a system or a topology")
            with error_context(self.path):
                self.cvs = [each.resolve(system, self._type_elements) for each in self._selectors]
            with warnings.catch_warnings(action="ignore"):
                self.structure_files = self._structure_files()

    def _build(self, units: Units, boltzmann: float, masses: Masses) -> TTMetadynamics:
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
            height = 0.0 if has_blocks or not biased else self._needed(1.0)
            if not biased and ("height" in main or "parallel_bias" in self._top):
                raise InputError(
                    "every CV has bias = false, so no hill can fall; for an unbiased run, leave "
                    "out height and [parallel_bias]"
                )
            return TTMetadynamics(
                modules,
                sigma,
                main.setting("height", units, default=height),
                main.setting("bias_factor", default=self._needed(math.inf) if biased else None),
                boltzmann * self.temperature,
                smoothing=smoothing,
                basis_size=sizes,
                sketch=sketch,
                parallel_bias=self._parallel_bias({axis.quantity for axis in axes}, units),
                multithermal=self._multithermal(boltzmann),
                walls=[
                    wall.settings(units, quantities.get(wall.text("cv"), "number"))
                    for wall in self._walls
                ],
                logged=logged,
                energy_unit=units.energy,
                length_unit=units.length,
            )

    def _multithermal(self, boltzmann: float) -> Multithermal | None:
        if "multithermal" not in self._top:
            return None
        table = self._tables["multithermal"]
        hottest = positive_number(table.setting("max_temperature"), table.where("max_temperature"))
        if hottest <= self.temperature:
            raise InputError(
                f"{table.where('max_temperature')}: expected more than the temperature, "
                f"{self.temperature:g}, found {hottest:g}"
            )
        return Multithermal(max_kT=boltzmann * hottest)

    def _parallel_bias(self, quantities: set[str], units: Units) -> Any:
        if "parallel_bias" not in self._top:
            return None
        quantity = min(quantities) if len(quantities) == 1 else "number"
        return self._tables["parallel_bias"].settings(units, quantity)
