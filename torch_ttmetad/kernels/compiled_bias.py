"""A bias's torch state, laid out for the compiled kernel and kept up to date."""

from typing import Any

import numpy as np

from ..bias.learned import LearnedBias
from ..bias.term import BiasTerm
from ..bias.walls import Walls
from .entry import bias_kernel
from .layout import AXIS, PLAN, TERM, WALL
from .native import address, aligned_zeros, fill
from .terms.layout import SCRATCH_PART
from .terms.parallel_hills import CompiledHills, takes_compiled_hills
from .terms.registry import compile_term


class CompiledBias:
    """Evaluates `bias` and `walls` for `width` CVs: the biased ones, then the logged ones."""

    def __init__(self, bias: LearnedBias, walls: Walls, width: int) -> None:
        self._bias = bias
        self.values, self.gradients = np.zeros(width), np.zeros(width)
        self._scratch = aligned_zeros(4 * SCRATCH_PART)
        self._layouts: dict[BiasTerm, tuple[int, Any]] = {}
        self._axes = np.zeros(bias.dimension, AXIS)
        for name in ("lower", "upper", "margin"):
            self._axes[name] = getattr(bias.domain, name).tolist()
        self._axes["origin"], self._axes["period"] = bias.domain.origins, bias.domain.periods
        self._walls = np.zeros(len(walls.columns), WALL)
        self._walls["column"] = walls.columns.tolist()
        for name in ("kappa", "lower", "upper", "middle", "period"):
            self._walls[name] = getattr(walls, name).tolist()

        self.plan = np.zeros(1, PLAN)
        self.fill(n_axes=len(self._axes), n_cvs=width, n_walls=len(self._walls))
        self.fill(axes=self._axes, walls=self._walls, scratches=self._scratch)
        self.fill(values=self.values, gradients=self.gradients)
        self._lay_out_terms()
        self.refresh()

    def fill(self, **fields: float | np.ndarray) -> None:
        """Set fields of the plan. The caller keeps the arrays alive."""
        fill(self.plan, **fields)

    def refresh(self) -> None:
        """Catch up with deposits, compressions and loaded states."""
        if list(self._layouts) != list(self._bias.terms.values()):
            self._lay_out_terms()
        for _, layout in self._layouts.values():
            layout.refresh()

    def _lay_out_terms(self) -> None:
        terms, known = self._bias.named_terms().values(), self._layouts
        self._layouts = {term: known.get(term) or compile_term(term) for term in terms}
        rows = [(kind, address(layout.record)) for kind, layout in self._layouts.values()]
        self._terms, self.term_energies = np.array(rows, TERM), np.zeros(len(rows))
        self.fill(n_terms=len(rows), terms=self._terms, term_energies=self.term_energies)

    def compiled_hills(self) -> CompiledHills | None:
        """None where depositing needs torch."""
        if not takes_compiled_hills(self._bias):
            return None
        _, layout = self._layouts[self._bias.named_terms()["parallel"]]
        return CompiledHills(self._bias, layout, self.plan)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(rows, width) -> the energy's gradient, the bias, and the energy with walls."""
        return self.with_terms(values)[:3]

    def with_terms(
        self, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The same, and then each term's energy, (rows, terms)."""
        width, result = len(self.values), self.rows(values)
        return result[:, :width], result[:, width], result[:, width + 1], result[:, width + 2 :]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """The same four, side by side in one array."""
        width = len(self.values)
        values = np.ascontiguousarray(values, dtype=np.float64).reshape(-1, width)
        result = np.empty((len(values), width + 2 + len(self._terms)))
        bias_kernel().ctypes(address(self.plan), len(values), address(values), address(result))
        return result
