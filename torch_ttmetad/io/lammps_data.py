"""LAMMPS data files of any atom style and any name.

MDAnalysis's parser must be told the style, and knows neither type labels nor general boxes.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, abridged, warn
from .files import PathLike, read_text

# The columns between the ID and the optional image flags. Where a file names no style and
# several fit, the earlier one is taken.
_COMMON_STYLES = {
    "atomic": "type x y z",
    "molecular": "molecule type x y z",
    "charge": "type charge x y z",
    "full": "molecule type charge x y z",
    "sphere": "type diameter density x y z",
    "dipole": "type charge x y z mux muy muz",
    "spin": "type x y z spx spy spz sp",
}
_STYLES = _COMMON_STYLES | {
    **dict.fromkeys(("angle", "bond"), _COMMON_STYLES["molecular"]),
    "amoeba": _COMMON_STYLES["full"],
    **dict.fromkeys(("body", "ellipsoid", "peri", "edpd", "rheo"), "type - - x y z"),
    **dict.fromkeys(("line", "tri", "template", "bpm/sphere"), "molecule type - - x y z"),
    **dict.fromkeys(("dpd", "mdpd"), "type - x y z"),
    "sph": "type - - - x y z",
    "electron": "type charge - - x y z",
    "dielectric": "molecule type charge x y z" + " -" * 8,
    "hybrid": "type x y z",  # and whatever its sub-styles add
}
_CONNECTIONS = {"Bonds": 2, "Angles": 3, "Dihedrals": 4, "Impropers": 4}
_HEADING = re.compile(
    r"Atoms|Velocities|Masses|Bonds|Angles|Dihedrals|Impropers|[A-Z][A-Za-z ]* (Coeffs|Labels)"
)


@dataclass
class _Section:
    comment: str = ""
    rows: list[list[str]] = field(default_factory=list)


def is_data_file(lines: list[str]) -> bool:
    header = [" ".join(line.partition("#")[0].split()[1:]) for line in lines]
    return "atoms" in header and ("atom types" in header or "xlo xhi" in header[1:])


def _sections(text: str) -> dict[str, _Section]:
    """The header has the empty name."""
    current = _Section()
    sections = {"": current}
    for line in text.split("\n")[1:]:  # the first is a title
        content, _, comment = line.partition("#")
        words = content.split()
        if not words:
            continue
        name = " ".join(words)
        if name[0].isalpha() and (len(words) == 1 or _HEADING.fullmatch(name)):
            current = sections[name] = _Section(comment.strip())
        else:
            current.rows.append(words)
    return sections


def _header(section: _Section, keyword: str) -> list[float]:
    words = keyword.split()
    rows = [row[: -len(words)] for row in section.rows if row[-len(words) :] == words]
    return [float(word) for word in rows[0]] if rows else []


def _cell(header: _Section) -> np.ndarray:
    if _header(header, "avec"):
        return np.array([_header(header, f"{edge}vec") for edge in "abc"])
    limits = [_header(header, f"{x}lo {x}hi") or [-0.5, 0.5] for x in "xyz"]
    cell = np.diag([high - low for low, high in limits])
    cell[[1, 2, 2], [0, 0, 1]] = _header(header, "xy xz yz") or 0.0
    return cell


def _columns(table: np.ndarray, style: str, types: dict[str, int]) -> dict[str, np.ndarray] | None:
    """The table read in this style, or None if LAMMPS could not read it so."""
    names = ["id", *_STYLES[style].split()]
    extra = table.shape[1] - len(names)
    if extra < 0 or (extra not in (0, 3) and style != "hybrid"):
        return None
    words = dict(zip(names, table.T, strict=False))
    try:
        columns = {"type": np.array([types[word] for word in words.pop("type").tolist()])}
        for name, column in words.items():
            columns[name] = column.astype(int if name in ("id", "molecule") else float)
        if style != "hybrid":
            table[:, len(names) :].astype(int)  # image flags
    except (KeyError, ValueError):
        return None
    if style == "sphere" and (columns["diameter"].min() < 0 or columns["density"].min() <= 0):
        return None
    columns["positions"] = np.column_stack([columns[x] for x in "xyz"])
    return columns if np.isfinite(columns["positions"]).all() else None


def _atom_columns(
    path: PathLike, atoms: _Section, types: dict[str, int], has_bonds: bool
) -> dict[str, np.ndarray]:
    for row in atoms.rows:
        if len(row) != len(atoms.rows[0]):
            raise InputError(
                f"{path}: Atoms: expected {len(atoms.rows[0])} columns in every line, found: "
                f"{abridged(' '.join(row))}"
            )
    table = np.array(atoms.rows)
    named = re.sub(r"/kk.*", "", "".join(atoms.comment.split()[:1]))
    if named in _STYLES and (columns := _columns(table, named, types)):
        return columns
    fits = {style: found for style in _COMMON_STYLES if (found := _columns(table, style, types))}
    # Only molecular styles have bonds, and files seldom declare types that no atom has.
    fits = {s: c for s, c in fits.items() if has_bonds and "molecule" in c} or fits
    fits = {s: c for s, c in fits.items() if set(c["type"]) == set(types.values())} or fits
    remedy = "name the style in the file, as in 'Atoms # charge'"
    if not fits:
        raise InputError(
            f"{path}: Atoms: expected the columns of an atom style, with types from 1 to "
            f"{max(types.values(), default=0)}, found lines like: "
            f"{abridged(' '.join(atoms.rows[0]))}; correct them, or {remedy}"
        )
    (style, columns), *others = fits.items()
    for other, theirs in others:
        doubt = f"{path}: Atoms: the columns fit both atom styles {style} and {other}"
        # Three whole numbers at the end of every line are image flags.
        if other in ("dipole", "spin") and style not in ("dipole", "spin"):
            continue
        if not np.array_equal(columns["positions"], theirs["positions"]):
            raise InputError(f"{doubt}; {remedy}")
        if not np.array_equal(columns["type"], theirs["type"]):
            warn(f"{doubt}, and are read as {style}; {remedy}")
    return columns


def read_data_file(path: PathLike) -> Any:
    """A Universe with atoms in the order of their IDs, at their positions as written."""
    try:
        return _universe(path, _sections(read_text(path)))
    except InputError:
        raise
    except (ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"{path}: expected a LAMMPS data file, found a wrong number, type or atom ID in its "
            f"header, masses or bonds ({error})"
        ) from None


def _universe(path: PathLike, sections: dict[str, _Section]) -> Any:
    from MDAnalysis import Universe
    from MDAnalysis.lib.mdamath import triclinic_box

    header, atoms = sections[""], sections.get("Atoms", _Section())
    count = int(sum(_header(header, "atoms")))
    if len(atoms.rows) != count or not count:
        raise InputError(
            f"{path}: Atoms: expected the header's {count} atoms, found {len(atoms.rows)}"
        )
    types = {str(k): k for k in range(1, int(sum(_header(header, "atom types"))) + 1)}
    labels = {row[1]: int(row[0]) for row in sections.get("Atom Type Labels", _Section()).rows}
    types |= labels
    columns = _atom_columns(path, atoms, types, "Bonds" in sections)
    ids, order = np.unique(columns["id"], return_index=True)
    if len(ids) < count:
        raise InputError(f"{path}: Atoms: expected {count} different IDs, found {len(ids)}")
    columns = {name: column[order] for name, column in columns.items()}

    molecules, places = np.unique(columns.get("molecule", [1] * count), return_inverse=True)
    segments = np.zeros(len(molecules), dtype=int)
    universe = Universe.empty(
        count, len(molecules), atom_resindex=places, residue_segindex=segments, trajectory=True
    )
    attributes = {"ids": ids, "types": columns["type"].astype(str), "segids": ["SYSTEM"]}
    attributes |= {"resids": molecules, "resnums": molecules}
    if "charge" in columns:
        attributes["charges"] = columns["charge"]
    if "Masses" in sections:
        masses = {types[row[0]]: float(row[1]) for row in sections["Masses"].rows}
        attributes["masses"] = [masses[kind] for kind in columns["type"].tolist()]
    rows = {atom: row for row, atom in enumerate(ids.tolist())}
    for name, size in _CONNECTIONS.items():
        lines = sections.get(name, _Section()).rows
        attributes[name.lower()] = [tuple(rows[int(x)] for x in w[2 : 2 + size]) for w in lines]
    for name, values in attributes.items():
        universe.add_TopologyAttr(name, values)
    cell = _cell(header)
    universe.atoms.positions, universe.dimensions = columns["positions"], triclinic_box(*cell)
    universe.trajectory.ts.data["cell"] = cell
    universe.filename, universe.type_labels = str(path), labels
    return universe
