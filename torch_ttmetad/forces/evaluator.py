"""Energy, forces and virial of one configuration, by the fastest path that its CVs allow."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..checks.jumps import JumpWatch
from ..cvs.graph import names_of
from ..errors import RunError, abridged
from ..kernels.compiled_bias import CompiledBias
from ..kernels.cvs.compiled_cvs import CompiledCVs, can_compile
from ..kernels.cvs.layout import STRAIN_SIZE
from ..kernels.cvs.team import Ranks
from ..kernels.entry import forces_kernel
from ..kernels.native import address
from ..kernels.terms.parallel_hills import CompiledHills
from ..metadynamics import TTMetadynamics
from .batch import VOIGT as VOIGT
from .batch import BatchForces, ExternalBias, check_cvs_fit
from .mixed import MixedForces, SystemArrays, evaluation_order
from .sample import Sample

_STEPS_FOR_A_CALL = 100


class Evaluator:
    """Fill `positions` (of the indices `atoms`) and `box`, call `evaluate`, and read the rest.

    Everything is in the units of `metad`. A row of zeros in the box is not periodic.
    `n_atoms` is needed only by a TorchCV without `atoms`. With `external`, which may need
    `external_atoms` too, `metad` supplies the CVs and walls alone.
    """

    def __init__(
        self,
        metad: TTMetadynamics,
        n_atoms: int | None = None,
        *,
        compiled: bool = True,
        external: ExternalBias | None = None,
        external_atoms: tuple[int, ...] = (),
    ) -> None:
        self._metad = metad
        cvs = metad.all_cvs
        check_cvs_fit(cvs, n_atoms)
        indices = set(external_atoms)
        for cv in cvs:
            whole_system = cv.uses_all_atoms
            indices.update(range(n_atoms or 0) if whole_system else cv.atom_indices.tolist())
        # A bias on the cell alone belongs to every atom, and OpenMM has no force without any.
        self.atoms = np.array(sorted(indices or range(n_atoms or 0)), dtype=np.int64)
        self.positions, self.forces = np.zeros((2, len(self.atoms), 3))
        self._lattices = np.zeros((6, 3))
        self.box = self._lattices[:3]
        self.virial = np.zeros(STRAIN_SIZE)
        self._jumps: JumpWatch | None = None  # from the first evaluation on

        width = len(metad.all_axes)
        self._kernel = CompiledBias(metad.bias, metad.walls, width)
        self.values, self.plan = self._kernel.values, self._kernel.plan
        self._kernel.fill(n_slots=len(self.atoms), positions=self.positions, forces=self.forces)
        self._kernel.fill(lattices=self._lattices, virials=self.virial)
        self._compiled_bias = compiled and external is None
        self.kernel_address = 0  # of a C function (plan), where one does it all
        self._cvs: CompiledCVs | None = None
        self._call: Callable[[], None]
        known = [cv for cv in evaluation_order(cvs) if can_compile([cv])]
        if self._compiled_bias and known:
            self._cvs = CompiledCVs(known, self.atoms, names_of(cvs))
            self._kernel.fill(**self._cvs.plan_fields)
            if len(known) == len(cvs):
                self.kernel_address = forces_kernel().address
                self._call = partial(forces_kernel().ctypes, address(self.plan))
            else:
                arrays = self.atoms, self.positions, self.box, self.forces, self.virial
                self._call = MixedForces(metad, self._kernel, SystemArrays(*arrays))
        self._by_autograd = BatchForces(
            metad,
            self._kernel if self._compiled_bias else None,
            atoms=torch.from_numpy(self.atoms),
            external=external,
        )

    @property
    def energy(self) -> float:
        """Bias and walls; NaN if any value or force is not finite."""
        return float(self.plan["energy"][0])

    @property
    def bias(self) -> float:
        return float(self.plan["bias"][0])

    def sample(self) -> Sample:
        """What `evaluate` found last, as a batch of one."""
        terms = self._kernel.term_energies[None] if self._compiled_bias else None
        return Sample(self.values[None], [self.bias], [self.energy], terms)

    def check_again(self) -> None:
        """Let the next evaluation check the CVs as the first one does, for a new run."""
        self._jumps = None

    def share_pair_sums(self, ranks: Ranks) -> None:
        """From now on, all these MPI ranks must evaluate together."""
        if self._cvs is not None:
            self._cvs.share_pair_sums(ranks)

    def compiled_hills(self) -> CompiledHills | None:
        """For a run's only walker, if the kernel can do all of a step and of a hill."""
        return self._kernel.compiled_hills() if self.kernel_address else None

    def count_unseen_steps(self, steps: int) -> None:
        """That the kernel took without `evaluate`, which watches the CVs for jumps."""
        if self._jumps is not None:
            self._jumps.count_skipped(steps // _STEPS_FOR_A_CALL)

    def refresh(self) -> None:
        """Catch up with the bias and with the CVs' choice of periodic images."""
        self._by_autograd.refresh()
        if self._cvs is not None:
            self._cvs.refresh()

    def evaluate(self) -> None:
        if self._jumps is None:
            self._by_autograd.check_cvs(*self._tensors())
            self.refresh()
            self._jumps = JumpWatch(self._metad.all_cvs, self.atoms, self._metad.acting_names)
        elif self._by_autograd.is_stale:
            self.refresh()
        self._jumps.look(self.positions, self.box)
        if self._cvs is not None:
            self._call()
        else:
            self._evaluate_by_autograd()

    def not_finite(self, step: int | None) -> RunError:
        cvs = self._metad.all_cvs
        values = dict(zip(names_of(cvs), self.values, strict=True))
        what = "the bias or its force"
        advice = "look for atoms that overlap or lie on one line, or lower the time step"
        for cv in evaluation_order(cvs):  # the first is the cause
            if bad := [name for name in names_of([cv]) if not math.isfinite(values[name])]:
                what = f"CV '{bad[0]}'"
                if cv.input_names:
                    inputs = ", ".join(f"{name} = {values[name]:.6g}" for name in cv.input_names)
                    advice = f"expected it to be defined at {abridged(inputs)}"
                break
        when = "" if step is None else f"step {step}: "
        return RunError(f"{when}{what} is NaN or infinite, so the run was stopped; {advice}")

    def _tensors(self) -> tuple[Tensor, Tensor | None]:
        device = self._metad.device
        box = torch.tensor(self.box, device=device) if self.box.any() else None
        return torch.tensor(self.positions, device=device), box

    def _evaluate_by_autograd(self) -> None:
        found = self._by_autograd(*self._tensors(), with_virial=True)
        assert found.virial is not None
        self.values[:], self.forces[:] = found.values.cpu().numpy(), found.forces.cpu().numpy()
        self.virial[:] = found.virial.cpu().numpy()[VOIGT]
        is_finite = math.isfinite(self.forces.sum() + self.values.sum())
        energy = found.energy.item() if is_finite else math.nan
        self._kernel.fill(bias=found.bias.item(), energy=energy)
