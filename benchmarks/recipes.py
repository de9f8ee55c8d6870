"""The methods that the benchmarks compare, as the tail of a peptide's config."""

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
}


def example_of(system: str) -> tuple[Path, str]:
    """Its folder, and the suffix of its configs."""
    return (EXAMPLES / "aib9", "-10") if system == "aib9-10" else (EXAMPLES / system, "")


def config_text(system: str, method: str) -> str:
    """Every method has the paper's widths, and joint hills have its height and bias factor."""
    folder, suffix = example_of(system)
    paper = (folder / f"paper{suffix}.toml").read_text()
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
    return "\n".join(
        [paper.partition("[metadynamics]")[0] + "[metadynamics]\npace = 500", *lines, ""]
    )
