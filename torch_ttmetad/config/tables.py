"""Typed reading of a TOML table, with messages that name the file and the key."""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError, abridged, error_context, real_number, suggest, whole_number
from ..schema import REQUIRED, Section
from ..units import SIZES, Units, unit_name

_NO_UNITS = Units()
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\s*\*?\s*(.*)", re.IGNORECASE)


class Table:
    """With its `section` of the schema, it reads keys by their declared types."""

    def __init__(
        self, content: Any, label: str, folder: Path, section: Section | None = None
    ) -> None:
        if not isinstance(content, dict):
            raise InputError(f"{label}: expected a table, found {abridged(repr(content))}")
        self.content, self.label, self.folder = content, label, folder
        self._files: dict[tuple[str, Callable[..., Any], str], Any] = {}
        self._kept: dict[str, bytes] = {}
        self._section = section
        self.bare_numbers: dict[str, str] = {}  # by quantity, the first key read with no unit

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def where(self, key: str) -> str:
        return f"{self.label}: {key}" if self.label else key

    def allow(self, keys: Sequence[str]) -> "Table":
        for key in self.content:
            if key not in keys:
                raise InputError(self.where(f"unknown key '{key}'; {suggest(key, keys)}"))
        return self

    def get(self, key: str, default: Any = REQUIRED) -> Any:
        if key not in self.content and default is REQUIRED:
            raise InputError(self.where(f"the key '{key}' is missing"))
        return self.content.get(key, default)

    def table(self, key: str, section: Section) -> "Table":
        return Table(self.get(key, {}), f"[{key}]", self.folder, section).allow(list(section.keys))

    def tables(self, key: str, section: Section | None = None) -> list["Table"]:
        found = self.get(key, [])
        if not isinstance(found, list):
            raise InputError(f"{key}: expected [[{key}]] tables, with double brackets")
        tables = [
            Table(item, f"[[{key}]] {k + 1}", self.folder, section) for k, item in enumerate(found)
        ]
        return [table.allow(list(section.keys)) if section else table for table in tables]

    def setting(
        self, key: str, units: Units = _NO_UNITS, quantity: str = "number", default: Any = REQUIRED
    ) -> Any:
        """By its type in the schema. `quantity` is that of the CV, and `default` may stand in."""
        assert self._section is not None
        declared = self._section.keys[key]
        if key not in self:
            return self.get(key, declared.default if default is REQUIRED else default)
        match declared.type:
            case "plain":
                return self.get(key)
            case "text":
                return self.text(key)
            case "count":
                return whole_number(self.get(key), self.where(key), *declared.limits)
        return self.amount(
            key, {"cv": quantity, "factor": "number"}.get(declared.type, declared.type), units
        )

    def settings(self, units: Units, quantity: str = "number") -> Any:
        """The section's class, made from all of its keys."""
        assert self._section is not None
        return self._section.settings(
            **{key: self.setting(key, units, quantity) for key in self._section.keys}
        )

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool):
            raise InputError(f"{self.where(key)}: expected true or false, found {value!r}")
        return value

    def text(self, key: str) -> str:
        value = self.get(key)
        if not isinstance(value, str):
            raise InputError(f"{self.where(key)}: expected text in quotes, found {value!r}")
        return value.strip()

    def path(self, key: str) -> Path:
        """Relative to the config file."""
        return self.folder / Path(self.text(key)).expanduser()

    def read(self, key: str, reader: Callable[..., Any], *arguments: Any) -> Any:
        """`reader(path, *arguments)`, called once: a script may change the file later."""
        call = (key, reader, repr(arguments))
        if call not in self._files:
            with self._as_it_was(key) as path:
                self._files[call] = reader(path, *arguments)
        return self._files[call]

    def keep(self, key: str) -> None:
        """Hold on to a file that can be read only later, when the atoms are known."""
        if self.path(key).is_file():
            self._kept[key] = self.path(key).read_bytes()

    @contextmanager
    def _as_it_was(self, key: str) -> Iterator[Path]:
        path, kept = self.path(key), self._kept.get(key)
        if kept is None or (path.is_file() and path.read_bytes() == kept):
            yield path
            return
        with tempfile.TemporaryDirectory(prefix="ttmetad-") as folder:
            Path(folder, path.name).write_bytes(kept)
            yield Path(folder, path.name)

    def amount(self, key: str, quantity: str, units: Units, default: Any = REQUIRED) -> Any:
        """A number in `units`, or a list of them, from numbers or text such as "15 deg"."""
        if key not in self.content and default is not REQUIRED:
            return default
        value = self.get(key)
        with error_context(self.where(key)):
            amount = _amount(value, quantity, units)
        if _is_bare(value):
            self.bare_numbers.setdefault(quantity, self.where(key))
        return amount


def _is_bare(value: Any) -> bool:
    """Whether a valid amount would mean something else in other units."""
    if isinstance(value, list):
        return any(map(_is_bare, value))
    try:
        return 0 < abs(float(str(value).replace("\u2212", "-"))) < math.inf
    except ValueError:
        return False


def _amount(value: Any, quantity: str, units: Units) -> Any:
    if isinstance(value, list):
        return [_amount(item, quantity, units) for item in value]
    if not isinstance(value, str):
        return real_number(value, "the value")
    text = value.strip().replace("\u2212", "-")
    if text.lower() in ("inf", "infinity"):
        return math.inf
    if text.lower() in ("pi", "-pi"):
        return -math.pi if text.startswith("-") else math.pi
    parts = _QUANTITY.fullmatch(text)
    if parts is None or parts[1] is None or parts[2][:1] in tuple(",.0123456789"):
        raise InputError(
            f"expected a number with a decimal point, and perhaps a unit, found {value!r}"
        )
    number, unit = float(parts[1]), parts[2]
    if not unit or (quantity == "temperature" and unit.lower() in ("k", "kelvin")):
        return number
    if quantity not in SIZES:
        raise InputError(
            f"expected a number{' in K' * (quantity == 'temperature')}, found {value!r}"
        )
    size = SIZES[quantity][unit_name(unit, quantity)]
    if not units.is_physical(quantity):
        raise InputError(f"expected a bare number, as the units are reduced, found {value!r}")
    return number * size / units.to_plumed(quantity)
