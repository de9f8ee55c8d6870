"""The settings of a run, as rows of the report."""

from collections.abc import Sequence
from typing import Any

from ...store.run_folder import RunFolder


def _amount(value: float, unit: str | None) -> str:
    return f"{value:.4g} {unit}" if unit and unit != "reduced" else f"{value:.4g}"


def temperature(folder: RunFolder) -> str:
    metad = folder.empty_metad
    units, kT = metad.units, f"kT = {_amount(metad.kT, metad.units.energy)}"
    if units.is_physical("energy"):
        return f"{units.kelvin(metad.kT):.5g} K ({kT})"
    return f"{kT}, in {units.energy or 'unnamed'} units"


def general_rows(folder: RunFolder) -> list[tuple[str, str]]:
    metad, settings = folder.empty_metad, folder.settings
    rows = [("Engine", settings.engine)]
    if metad.bias.dimension:
        strides = f"a hill every {settings.pace:,} steps, a frame every {settings.stride:,}"
        rows.append(("Pace, stride", strides))
    else:
        rows.append(("Stride", f"a frame every {settings.stride:,} steps"))
    for name, term in metad.bias.named_terms().items():
        if term.takes_hills():
            height = f"{_amount(term.height, metad.units.energy)} ({term.height / metad.kT:.3g} kT)"
            shared = f", shared by {term.n_components}" * (term.n_components > 1)
            rows.append((f"Height of {name} hills", height + shared))
    if any(term.trains() for term in metad.bias.learning_terms()):
        sketch = metad.sketch
        limits = f"ranks up to {sketch.cap}, tolerance {sketch.tolerance:g}"
        every = f"every {metad.compress_every:,} hills"
        rows.append(
            (
                "Sketch",
                f"{sketch.method}, {limits}, {every}",
            )
        )
    if metad.ladder is not None:
        rows.append(("Ladder", f"up to {metad.units.temperature_text(metad.ladder.max_kT)}"))
    for wall in metad.walls.settings:
        sides = {"below": wall.lower, "above": wall.upper}
        where = " and ".join(f"{side} {x:.4g}" for side, x in sides.items() if x is not None)
        kappa = _amount(wall.kappa, metad.units.energy)
        quantity = next(axis.quantity for axis in folder.axes if axis.name == wall.cv)
        if metad.units.is_physical(quantity):
            unit = metad.units.name(quantity)
            where, kappa = f"{where} {unit}", f"{kappa} per square {unit}"
        rows.append((f"Wall on {wall.cv}", f"{where}, kappa {kappa}"))
    return rows


CV_HEADER = ("CV", "Kind", "Unit", "Range", "Sigma", "Smoothing")


def cv_rows(folder: RunFolder) -> list[Sequence[str]]:
    metad, rows = folder.empty_metad, list[Sequence[str]]()
    stored = folder.settings.metadynamics
    kinds = {cv["name"]: cv["kind"] for cv in stored["cvs"] + stored["logged"]}
    widths: list[Any] = [metad.sigma] * bool(metad.height)
    widths += [metad.parallel_bias.sigma] if metad.parallel_bias else []
    for k, axis in enumerate(folder.axes):
        span = f"{axis.lower:.4g} to {axis.upper:.4g}" + ", periodic" * axis.periodic
        row = [axis.name, kinds.get(axis.name, ""), metad.units.name(axis.quantity) or "", span]
        if k < metad.bias.dimension:
            sigma = dict.fromkeys(f"{each[k]:.4g}" for each in widths)
            row += [" and ".join(sigma), f"{metad.smoothing[k]:.4g}"]
        rows.append(row if len(row) > 4 else [*row, "logged", ""])
    return rows
