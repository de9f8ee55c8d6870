"""A potential's forces and virial from autograd, held against finite differences."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_ttmetad.errors import InputError

# (positions, box, whether to call backward) -> energy, and the tensors of positions and box.
Evaluate = Callable[[np.ndarray, np.ndarray, bool], tuple[Tensor, Tensor, Tensor]]
Move = tuple[np.ndarray, np.ndarray]  # of the positions and of the box

# In angstrom or sigma. float32 needs the long steps, and a cutoff with a jump the short.
_STEPS = (4e-3, 2e-2, 1e-3, 2e-4, 1e-5)
_JITTER = 0.03  # a perfect lattice has no forces to compare
_STRAIN_PER_STEP = 0.3
_DIRECTIONS = 3
_TOLERANCE = 0.005
_SURELY_WRONG = 0.5  # models that predict forces apart from the energy err by less
_ADVICE = "compute it in torch throughout, without detach(), item() or NumPy"


class PotentialCheck:
    """Evaluates the potential some 15 to 60 times, near this configuration.

    length: an angstrom, or a sigma, in the potential's unit.
    """

    def __init__(
        self, evaluate: Evaluate, positions: np.ndarray, box: np.ndarray, length: float
    ) -> None:
        self._evaluate, self._box, self._length = evaluate, box, length
        random = np.random.default_rng(0)
        self._start = positions + _JITTER * length * random.normal(size=positions.shape)
        self._last_positions = positions
        self._force_error = self._virial_error = 0.0
        self._lacks_forces = self._ignores_box = False

        energy, points, lattice = evaluate(self._start, box, True)
        self._gradients = [
            np.zeros(t.shape) if t.grad is None else t.grad.double().cpu().numpy()
            for t in (points, lattice)
        ]
        # A float64 result may have passed through float32, but that shows as scatter.
        precision = max(torch.finfo(t.dtype).eps for t in (energy, points))
        self._rounding = precision * abs(energy.item())
        if not np.isfinite([self._rounding, *(g.sum() for g in self._gradients)]).all():
            return  # the run stops on these, with a message of its own
        self._lacks_forces = points.grad is None and lattice.grad is None
        moves = [(random.normal(size=positions.shape), 0 * box) for _ in range(_DIRECTIONS)]
        self._force_error = self._error(moves, 0.0)
        if not box.any():
            return
        if lattice.grad is None:
            self._ignores_box = not self._depends_on_box()
            self._virial_error = float(not self._ignores_box)
        elif not self._force_error:
            # An orthogonal box is kept so, since the potential may need that.
            shape = np.tril(np.ones((3, 3))) if np.tril(box, -1).any() else np.eye(3)
            strains = random.normal(size=(_DIRECTIONS, 3, 3)) * shape * _STRAIN_PER_STEP / length
            moves = [(self._start @ strain, box @ strain) for strain in strains]
            # A relaxed cell has no virial to set the scale, but the forces do.
            self._virial_error = self._error(moves, float(np.linalg.norm(self._gradients[0])))

    def _energy(self, positions: np.ndarray, box: np.ndarray) -> float:
        return float(self._evaluate(positions, box, False)[0].item())

    def _slope(self, move: Move, step: float) -> float:
        ahead, behind = (
            self._energy(self._start + s * move[0], self._box + s * move[1]) for s in (step, -step)
        )
        return (ahead - behind) / (2 * step)

    def _error(self, moves: list[Move], least_scale: float) -> float:
        """Autograd's relative error along these moves; 0 unless the differences prove one."""
        claimed = np.array([sum(map(np.vdot, self._gradients, move)) for move in moves])
        slopes = {}
        for step in (self._length * step for step in _STEPS):
            slopes[step] = np.array([self._slope(move, step) for move in moves])
            scale = max(math.hypot(*claimed), least_scale)
            if scale and np.linalg.norm(slopes[step] - claimed) <= _TOLERANCE * scale:
                return 0.0
        # Two neighbouring steps that agree bound the error of both.
        estimates = [
            (np.linalg.norm(slopes[long] - slopes[short]) + 4 * self._rounding / long, long)
            for short, long in itertools.pairwise(sorted(slopes))
            if slopes[short].any() and np.isfinite(slopes[short] + slopes[long]).all()
        ]
        if not estimates:
            return 0.0
        uncertainty, step = min(estimates)
        gap = np.linalg.norm(slopes[step] - claimed)
        scale = max(math.hypot(*slopes[step]), math.hypot(*claimed), least_scale)
        return float(gap / scale) if gap > 4 * uncertainty else 0.0

    def _depends_on_box(self) -> bool:
        """With the atoms cut by the box's faces, where even a lone molecule shows it."""
        centred = self._start - self._start.mean(0)
        wrapped = centred - np.floor(centred @ np.linalg.pinv(self._box)) @ self._box
        same, again, stretched = (self._energy(wrapped, self._box * s) for s in (1, 1, 1.02))
        return abs(stretched - same) > 4 * (abs(again - same) + self._rounding)

    def findings(self, barostat: str | None) -> Iterator[str]:
        """Refuse what is surely wrong, and yield the rest. `barostat` names one that acts."""
        if self._lacks_forces or (self._force_error and not self._gradients[0].any()):
            raise InputError(
                "potential: its energy has no gradient in the positions, so all forces would be "
                f"zero; {_ADVICE}"
            )
        if self._force_error:
            problem = (
                f"potential: its forces differ from finite differences of its energy by "
                f"{self._force_error:.1%}; {_ADVICE}"
            )
            if self._force_error > _SURELY_WRONG:
                raise InputError(problem)
            yield problem
        if self._virial_error:
            found = "a wrong" if self._gradients[1].any() else "no"
            problem = f"potential: its energy depends on the box but has {found} gradient in it"
            if barostat and self._virial_error > _SURELY_WRONG:
                raise InputError(f"{problem}, so {barostat} would get a wrong pressure; {_ADVICE}")
            yield f"{problem}, so the pressure is wrong, and any barostat with it; {_ADVICE}"
        if self._ignores_box and barostat:
            yield f"potential: its energy ignores the periodic box, which {barostat} changes"

    def watch_wrapping(
        self, positions: np.ndarray, box: np.ndarray, is_setup: bool
    ) -> Iterator[str]:
        """At each step. A potential may ignore the box only while no atom crosses a face."""
        if not self._ignores_box:
            return
        last, self._last_positions = self._last_positions, positions
        if not is_setup and last.shape == positions.shape:
            periods = np.where(box.diagonal() > 0, box.diagonal(), np.inf)
            if (abs(positions - last) > periods / 2).any():
                yield (
                    "potential: its energy ignores the periodic box, and LAMMPS has wrapped an "
                    "atom to the other side; use the minimum image, or boundary f f f"
                )
