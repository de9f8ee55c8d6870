"""The tables of the config reference.

`python docs/site/config_tables.py` brings docs/config.md up to date.
"""

import re
from pathlib import Path

from torch_ttmetad.schema import REQUIRED, TABLES, TOP, WALL, Key, Section


def _default(key: Key) -> str:
    if key.shown or key.default is None:
        return key.shown
    if key.default is REQUIRED:
        return "required"
    return f'`"{key.default}"`' if isinstance(key.default, str) else f"{key.default:g}"


def _table(section: Section) -> str:
    rows = [f"| `{name}` | {key.meaning} | {_default(key)} |" for name, key in section.keys.items()]
    return "\n".join(["| Key | Meaning | Default |", "|---|---|---|", *rows, ""])


def updated(page: str) -> str:
    """With the first table under each section's heading written afresh."""
    for section in (TOP, WALL, *TABLES.values()):
        start = page.index(f"\n## {section.heading}\n")
        old = re.compile(r"(^\|.*\n)+", re.MULTILINE).search(page, start)
        assert old is not None
        page = page[: old.start()] + _table(section) + page[old.end() :]
    return page


if __name__ == "__main__":
    path = Path(__file__).parent.parent / "config.md"
    path.write_text(updated(path.read_text()))
