"""Watching an integrator, in each of the forms that TorchSim has given them.

In 0.3 it is a factory, (model, dt, kT) -> (init, step). Later it is such a pair, whose functions
take the model, or a member of `Integrator` that names one.
"""

import functools
import inspect
from collections.abc import Callable
from enum import Enum
from typing import Any

import torch_sim

from ..errors import InputError

# (the integrator's own function of a state, the state, its other arguments by name) -> a state
Watcher = Callable[[Callable[[Any], Any], Any, dict[str, Any]], Any]


class _MembersPair(tuple):
    """Equal to the member that it stands for, under which `integrate` looks up keywords' units."""

    member: Enum

    def __hash__(self) -> int:
        return hash(self.member)

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.member


def name_of(integrator: Any) -> str:
    named = integrator[-1] if isinstance(integrator, tuple) and integrator else integrator
    named = getattr(named, "func", named)  # of a functools.partial
    return str(getattr(named, "name", None) or getattr(named, "__name__", "the integrator"))


def watched(integrator: Any, on_init: Watcher, on_step: Watcher) -> Any:
    """An integrator for the same uses, whose calls go through the watchers."""

    def watch_pair(pair: Any, given: dict[str, Any]) -> tuple[Any, Any]:
        init, step = pair
        return _watch(init, on_init, given), _watch(step, on_step, given)

    registry = getattr(torch_sim.integrators, "INTEGRATOR_REGISTRY", {})
    if isinstance(integrator, Enum) and integrator in registry:
        pair = _MembersPair(watch_pair(registry[integrator], {}))
        pair.member = integrator
        return pair
    if isinstance(integrator, tuple) and len(integrator) == 2 and all(map(callable, integrator)):
        return watch_pair(integrator, {})
    if not callable(integrator):
        raise InputError(
            "integrator: expected one of TorchSim's, such as nvt_langevin, "
            f"found {type(integrator).__name__}"
        )

    def factory(*arguments: Any, **options: Any) -> tuple[Any, Any]:
        given = inspect.signature(integrator).bind(*arguments, **options)
        return watch_pair(integrator(*arguments, **options), _by_name(given))

    return factory


def _watch(function: Callable[..., Any], watcher: Watcher, given: dict[str, Any]) -> Any:
    signature = inspect.signature(function)
    key = "state" if "state" in signature.parameters else next(iter(signature.parameters))

    @functools.wraps(function)
    def watching(*arguments: Any, **options: Any) -> Any:
        call = signature.bind(*arguments, **options)

        def proceed(state: Any) -> Any:
            call.arguments[key] = state
            return function(*call.args, **call.kwargs)

        return watcher(proceed, call.arguments[key], given | _by_name(call))

    return watching


def _by_name(call: inspect.BoundArguments) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for name, value in call.arguments.items():
        is_rest = call.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        named |= value if is_rest else {name: value}
    return named
