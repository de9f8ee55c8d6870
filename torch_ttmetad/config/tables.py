"""Typed reading of a TOML table, with messages that name the file and the key."""

import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, abridged, error_context, suggest, warn, whole_number
from ..schema import REQUIRED, Section
from ..units import Units, is_bare, read_quantity, split_quantity

_NO_UNITS = Units()
_LARGEST_ANGLE = 6.5  # radians: a full turn, rounded up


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
        if key == "kappa":
            return self._stiffness(units, quantity)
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

    def amount(
        self, key: str, quantity: str, units: Units, default: Any = REQUIRED, per: str | None = None
    ) -> Any:
        """A number in `units`, or a list of them, from numbers or text such as "15 deg"."""
        if key not in self.content and default is not REQUIRED:
            return default

        def read(value: Any) -> Any:
            if isinstance(value, list):
                return [read(item) for item in value]
            with error_context(self.where(key)):
                number = read_quantity(value, quantity, units, per)
            if is_bare(value):
                self.bare_numbers.setdefault(quantity, self.where(key))
                if quantity == "angle" and abs(number) > _LARGEST_ANGLE and key != "sigma":
                    warn(
                        f"{self.where(key)}: {number:g} is read in radians, but looks like "
                        f'degrees; if so, write "{number:g} deg"'
                    )
            return number

        return read(self.get(key))

    def _stiffness(self, units: Units, quantity: str) -> Any:
        """A wall's kappa. One who types the wall's place in nm may think kappa is per nm^2."""
        kappa = self.amount("kappa", "energy", units, per=quantity)
        if not isinstance(kappa, float) or quantity not in ("length", "angle"):
            return kappa
        for place in (self.get("lower", 0), self.get("upper", 0)):
            with suppress(InputError):  # kappa says what it is per, or `place` is refused later
                read_quantity(self.get("kappa"), "energy", units)
                unit = split_quantity(str(place))[1]
                if not math.isclose(read_quantity(f"1 {unit}", quantity, units), 1):
                    warn(
                        f"{self.where('kappa')}: is per square {units.name(quantity)}, although "
                        f"the wall is placed in {unit}; "
                        f'write all of its unit, as in "kJ/mol/{unit}^2"'
                    )
                    break
        return kappa
