"""Shortening one of LAMMPS's example scripts, and adding the fix line where a user would."""

import re
from pathlib import Path

FIX = "fix ttmetad all external pf/callback 1 1"
STEPS = 10
ALL_DIGITS = "thermo_modify format float %.14g"
TALKS_TO_OTHERS = re.compile(
    r"""(^|["'])\s*(fix\s+\S+\s+\S+\s+(imd|ipi|mdi|client|python)|kim|mdi|message|server|geturl"""
    r"""|python|plugin|shell\s+(?!"?(rm|mkdir)\s))""",
    re.MULTILINE,
)
RUNS = ("run", "minimize", "rerun", "dynamical_matrix", "third_order", "prd", "tad", "hyper")
MAKES_THE_BOX = ("create_box", "read_data", "read_restart")
SHORTER = {
    r"^(\s*run\s+)(?!0\b)(\$\(.*\)|\S+)(\s+upto)?": rf"\g<1>{STEPS}",
    r"^(\s*run\s.*\bevery\s+)\S+": rf"\g<1>{STEPS // 2}",
    r"^(\s*minimize\s+\S+\s+\S+\s+)\S+\s+\S+": r"\g<1>3 10",
    r"^(\s*(prd|tad|hyper)\s+)\S+\s+\S+": rf"\g<1>{STEPS} {STEPS}",
    r"^(\s*fix\s+\S+\s+\S+\s+ave/(time|chunk|atom|histo)\s+)\S+\s+\S+\s+\S+": r"\g<1>1 1 1",
    r"^(\s*variable\s+\S+\s+loop\s+)\S+\s*(#.*)?$": r"\g<1>2",
}


class TalksToOthers(Exception):
    """The script opens sockets or starts other programs, so it is not run."""


def shorten(script: Path, with_fix: bool) -> None:
    """In place, and so the files that it includes. Errors in the script are left to LAMMPS."""
    seen, lacks_fix = set(), False

    def rewrite(path: Path) -> None:
        nonlocal lacks_fix
        seen.add(path)
        text = re.sub(r"&[ \t]*\n", "", path.read_text(errors="replace"))
        if found := TALKS_TO_OTHERS.search(re.sub("#.*", "", text)):
            raise TalksToOthers(found[0].strip())
        lines = []
        for line in text.splitlines():
            name, subject, *_ = [*line.split(), "", ""]
            lacks_fix |= name in MAKES_THE_BOX
            # Fixes that store properties of atoms come before these are read or replicated.
            acts = name == "fix" and not re.search(r"property/atom|\scmap\s", line)
            if with_fix and lacks_fix and (acts or name in RUNS):
                lines.append(FIX)
                lacks_fix = False
            if name in RUNS:
                lines.append(ALL_DIGITS)
            other = script.parent / subject
            is_in_copy = other.is_file() and other.resolve().is_relative_to(script.parent.resolve())
            if name in ("include", "jump") and is_in_copy and other not in seen:
                rewrite(other)
            for pattern, replacement in SHORTER.items():
                line = re.sub(pattern, replacement, line)
            lines.append(line)
        path.write_text("\n".join(lines) + "\n")

    rewrite(script)
