"""What a PDB file may hold beyond the atoms of one simulated system."""

from ..errors import warn
from .files import PathLike

_ATOM_RECORDS = ("ATOM", "HETATM")


def one_conformation(path: PathLike, text: str) -> str:
    """The first model, with the first alternate location of each residue."""
    # MDAnalysis finds frames by byte offsets, and fails on a remark that is not ASCII.
    lines = text.replace("\xa0", " ").encode("ascii", "replace").decode().split("\n")
    models = [k for k, line in enumerate(lines) if line.startswith("MODEL")]
    if len(models) > 1:
        warn(f"{path}: holds {len(models)} models; the first is used")
        lines = lines[: models[1]] + [line for line in lines if line.startswith("CONECT")]
    kept, dropped = [], []
    first_locations: dict[str, str] = {}
    for line in lines:
        if line.startswith(_ATOM_RECORDS) and (location := line[16:17].strip()):
            residue = line[21:27] + line[72:76].strip()  # chain, number, insertion code, segment
            if first_locations.setdefault(residue, location) != location:
                dropped.append(line)
                continue
        kept.append(line)
    if dropped:
        warn(
            f"{path}: has alternate locations, first in {dropped[0][17:20].strip()} "
            f"{dropped[0][22:27].strip()}; atom IDs count each residue's first location only, "
            f"leaving out {len(dropped)} of its lines, so check them against the simulated system"
        )
    return "\n".join(kept)
