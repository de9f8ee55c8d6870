"""The methods that the benchmarks compare, as the tail of a peptide's config."""

import re
import tomllib
from pathlib import Path

from torch_ttmetad.bias.blocks import RECOMMENDED_BIAS_FACTOR

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
METHODS = {
    "paper": "the paper's method",
    "train": "joint hills alone",
    "parallel": "single CVs alone",
    "both": "single CVs and joint hills",
    "blocks": "all pairs",
    "neighbours": "neighbours",
    "blocks-joint": "all pairs and joint hills",
    "ladder": "all pairs and a ladder",
}
FIX = "fix ttmetad all external pf/callback 1 1\n"
HOTTEST = 750  # K
TILT = 0.25  # kT, times the sum of sin(phi), in aib9-tilted


def example_of(system: str) -> tuple[Path, str]:
    """Its folder, and the suffix of its configs."""
    name, _, variant = system.partition("-")
    return EXAMPLES / name, "-10" if variant == "10" else ""


def script_text(system: str) -> str:
    """aib9-tilted has a torsion term that favours negative phi, the right-handed helix."""
    folder = example_of(system)[0]
    script = (folder / "in.lammps").read_text()
    # A ladder needs our fix before the thermostat.
    script = script.replace(FIX, "").replace(
        "\nfix             thermostat", f"\n{FIX}fix thermostat"
    )
    if system != "aib9-tilted":
        return script
    tables = tomllib.loads((folder / "paper.toml").read_text())["cv"]
    phis = [" ".join(map(str, cv["atoms"])) for cv in tables if cv["name"].startswith("phi")]
    # fix restrain adds K (1 + cos(phi - angle)), here K (1 + sin(phi)).
    strength = TILT * 0.0019872067 * 300
    terms = " ".join(f"dihedral {atoms} {strength} {strength} 90" for atoms in phis)
    lines = f"fix tilt all restrain {terms}\nfix_modify tilt energy yes\n"
    return script.replace("\ntimestep ", f"\n{lines}timestep ")


def config_text(system: str, method: str) -> str:
    """Every method has the paper's widths, and joint hills have its height and bias factor."""
    folder, suffix = example_of(system)
    paper = (folder / f"paper{suffix}.toml").read_text()
    if system.endswith("-backbone"):
        paper = re.sub(r'(name = "chi.*?)sigma = [^\n]*', r"\1bias = false", paper, flags=re.S)
    if method == "paper":
        return paper
    hills = tomllib.loads(paper)["metadynamics"]
    height, factor = f'height = "{hills["height"]}"', f"bias_factor = {hills['bias_factor']}"
    rule = "neighbours" if method == "neighbours" else "pairs"
    blocks = f'[parallel_bias]\nblocks = "{rule}"\nbias_factor = {RECOMMENDED_BIAS_FACTOR}'
    lines = {
        "train": [height, factor],
        "parallel": ["height = 0", factor, "[parallel_bias]", height],
        "both": [height, factor, "[parallel_bias]"],
        "blocks-joint": [height, factor, blocks],
    }.get(method, ["height = 0", factor, blocks])
    if method == "ladder":
        lines += ["[multithermal]", f"max_temperature = {HOTTEST}"]
    return "\n".join(
        [paper.partition("[metadynamics]")[0] + "[metadynamics]\npace = 500", *lines, ""]
    )
