"""A potential written in torch, whose forces and virial come from autograd."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_ttmetad.checks.finite_differences import ADVICE
from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.potentials.base import (
    CHARGE_ROUNDING,
    Potential,
    PotentialResult,
    Snapshot,
)
from torch_ttmetad.lammps_interface.potentials.user_code import PotentialFailure, describe_failure
from torch_ttmetad.units import Units

EnergyFunction = Callable[[Tensor, Tensor, Tensor], Tensor]


class TorchPotential(Potential):
    """Calls `function(positions, types, box)`. Its errors pass unchanged, unless `brief_errors`."""

    no_forces = "its energy has no gradient in the positions, so all forces would be zero"
    no_stress = "its energy depends on the box but has no gradient in it"
    wrong_stress = "its energy depends on the box but has a wrong gradient in it"
    force_advice = f"{ADVICE}, or give the model's ASE calculator"
    stress_advice = ADVICE

    def __init__(
        self, function: EnergyFunction, units: Units, device: torch.device, brief_errors: bool
    ) -> None:
        _check_signature(function)
        self._function, self.units, self._brief_errors = function, units, brief_errors
        self._dtype, self._device = torch.float64, device
        if isinstance(function, nn.Module):
            owned = [*function.to(device).parameters(), *function.buffers()]
            self._dtype = next((t.dtype for t in owned if t.is_floating_point()), torch.float64)

    def evaluate(self, snapshot: Snapshot, energy_only: bool = False) -> PotentialResult:
        options: dict[str, Any] = {"dtype": self._dtype, "device": self._device}
        positions = torch.tensor(snapshot.positions, requires_grad=True, **options)
        box = torch.tensor(snapshot.box, requires_grad=True, **options)
        types = torch.tensor(snapshot.types, device=self._device)
        try:
            with torch.enable_grad():
                energy = self._function(positions, types, box)
                is_tensor = isinstance(energy, Tensor)
                if not (is_tensor and energy.numel() == 1 and energy.is_floating_point()):
                    raise InputError(
                        "potential: expected one energy, differentiable in the positions to give "
                        f"forces, got {list(energy.shape) if is_tensor else type(energy).__name__}"
                    )
                if not energy.requires_grad:
                    raise self.lacks_forces()
                if not energy_only:
                    energy.sum().backward(inputs=[positions, box])
        except Exception as error:
            if isinstance(error, InputError) or not self._brief_errors:
                raise
            raise PotentialFailure(describe_failure(error)) from error
        precision = max(torch.finfo(t.dtype).eps for t in (energy, positions))
        forces = None if positions.grad is None else -positions.grad.double().cpu().numpy()
        box_virial = None if box.grad is None else -snapshot.box.T @ box.grad.cpu().numpy()
        return PotentialResult(energy.item(), precision, forces, box_virial)

    def charge_doubts(self, snapshot: Snapshot) -> Iterator[str]:
        if snapshot.charges is not None and abs(total := snapshot.charges.sum()) > CHARGE_ROUNDING:
            yield (
                f"potential: LAMMPS's charges add up to {total:.2f}, but a torch potential is not "
                "told of them; if it depends on the charge, build that in or use its ASE calculator"
            )


def _check_signature(function: EnergyFunction) -> None:
    is_plain_module = isinstance(function, nn.Module) and (
        type(function).__call__ is nn.Module.__call__
    )
    try:
        called = function.forward if is_plain_module else function  # type: ignore[attr-defined]
        signature = inspect.signature(called, follow_wrapped=False)
    except (AttributeError, TypeError, ValueError):  # compiled code may not tell
        return
    try:
        signature.bind(None, None, None)
    except TypeError:
        name = getattr(function, "__name__", type(function).__name__)
        raise InputError(
            f"{name} takes ({', '.join(signature.parameters)}), so it gives us no forces; expected "
            "a function of (positions, types, box), or the model's ASE calculator"
        ) from None
