"""Arithmetic and the usual functions of other CVs."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, error_context
from ..io.expressions import parse
from .axes import wrapped
from .base import Bounds, CollectiveVariable, make_axis


class Formula(CollectiveVariable):
    """A function of other CVs of the same bias, which may be biased or logged.

    Its value comes from `metad.cvs` or `metad.logged`, since alone it lacks its inputs.

    Args:
        name: Text without spaces or "#".
        formula: Such as "(d1 - d2) / 2 + cos(phi)", in the bias's unit of length and in radians.
            It is parsed, never run as code.
        bounds: `(lower, upper)` in the formula's unit, needed if it is biased.
        periodic: Whether the bounds are a period, into which the value is then wrapped.
        quantity: "number", "length", "angle" or "volume": how its unit converts.

    Examples:
        A proton that is 1 from its donor and 1.5 from its acceptor:

        >>> import torch
        >>> from torch_ttmetad import Distance, Formula, TTMetadynamics
        >>> transfer = Formula("transfer", "d1 - d2", bounds=(-2, 2), quantity="length")
        >>> inputs = [Distance("d1", (0, 1)), Distance("d2", (1, 2))]
        >>> metad = TTMetadynamics([transfer], 0.1, 1.0, bias_factor=10, kT=1.0, logged=inputs)
        >>> metad.cvs(torch.tensor([[0, 0, 0], [1, 0, 0], [2.5, 0, 0]]))
        tensor([-0.5000])
    """

    kind = "formula"
    takes_atoms = False
    config_keys = {"formula": "text", "quantity": "text"}

    def __init__(
        self,
        name: str,
        formula: str,
        bounds: Bounds = None,
        periodic: bool = False,
        *,
        quantity: str = "number",
    ) -> None:
        axis = make_axis(name, bounds, periodic, quantity)
        super().__init__([axis], [])
        with error_context(f"CV '{name}': formula"):
            if not isinstance(formula, str):
                raise InputError(f"expected text, found {formula!r}")
            names, steps = parse(formula)
        self.formula, self.input_names = " ".join(formula.split()), tuple(names)
        self.steps = [(s.operation, s.left, s.right, s.number) for s in steps]  # for TorchScript
        self.midpoint, self.period = axis.wrapping

    def from_inputs(self, values: Tensor) -> Tensor:
        inputs = values.unbind(-1)
        results: list[Tensor] = []
        for operation, left, right, number in self.steps:
            if operation == "input":
                results.append(inputs[left])
            elif operation == "number":
                results.append(torch.full_like(inputs[0], number))
            else:
                results.append(_apply_safely(operation, results[left], results[right]))
        return wrapped(results[-1], self.midpoint, self.period).unsqueeze(-1)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        raise ValueError(f"CV '{self.name}' is a function of other CVs: expected metad.cvs(...)")

    def arguments(self) -> dict[str, Any]:
        axis = self.axes[0]
        own = {"formula": self.formula, "periodic": axis.periodic, "quantity": axis.quantity}
        return super().arguments() | own


def _apply_safely(operation: str, a: Tensor, b: Tensor) -> Tensor:
    """With a gradient of 0 where it is not finite, as in the kernel: sqrt(x^2) at 0 gives none."""
    if operation in ["+", "-", "negate", "min", "max", "abs", "sin", "cos", "atan", "tanh"]:
        return _apply(operation, a, b)
    b = b if operation in ["*", "/", "^", "atan2"] else a
    value = _apply(operation, a.detach(), b.detach())
    is_smooth = (value + a.detach() + b.detach()).abs() < math.inf
    if operation == "sqrt":
        is_smooth = is_smooth & (a != 0)
    elif operation in ["asin", "acos"]:
        is_smooth = is_smooth & (a.abs() != 1)
    elif operation == "atan2":
        is_smooth = is_smooth & ((a != 0) | (b != 0))
    elif operation == "^":
        is_smooth = is_smooth & ((a != 0) | (b >= 1))
    # Masking the result would not do: autograd multiplies the masked 0 by infinity.
    a, b = torch.where(is_smooth, a, 0.5), torch.where(is_smooth, b, 0.5)
    if operation != "^":
        return torch.where(is_smooth, _apply(operation, a, b), value)
    # Only a positive base gives a slope in the exponent.
    power = a ** b.detach() * torch.where(a > 0, a, 1.0) ** (b - b.detach())
    return torch.where(is_smooth, power, value)


def _apply(operation: str, a: Tensor, b: Tensor) -> Tensor:
    """TorchScript has no tables of functions."""
    if operation == "+":
        return a + b
    if operation == "-":
        return a - b
    if operation == "*":
        return a * b
    if operation == "/":
        return a / b
    if operation == "^":
        return a**b
    if operation == "atan2":
        return torch.atan2(a, b)
    if operation == "min":
        return torch.minimum(a, b)
    if operation == "max":
        return torch.maximum(a, b)
    return _apply_to_one(operation, a)


def _apply_to_one(operation: str, a: Tensor) -> Tensor:
    if operation == "negate":
        return -a
    if operation == "sqrt":
        return a.sqrt()
    if operation == "exp":
        return a.exp()
    if operation == "log":
        return a.log()
    if operation == "abs":
        return a.abs()
    if operation == "erf":
        return a.erf()
    if operation == "sin":
        return a.sin()
    if operation == "cos":
        return a.cos()
    if operation == "tan":
        return a.tan()
    if operation == "asin":
        return a.asin()
    if operation == "acos":
        return a.acos()
    if operation == "atan":
        return a.atan()
    if operation == "sinh":
        return a.sinh()
    if operation == "cosh":
        return a.cosh()
    if operation == "tanh":
        return a.tanh()
    raise ValueError(f"unknown operation '{operation}'")
