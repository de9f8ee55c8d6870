"""The temperature check, on exactly solvable heat baths."""

import warnings

import numpy as np
import pytest

from torch_ttmetad import MetadynamicsWarning
from torch_ttmetad.checks.temperature import TemperatureCheck


def first_warning(degrees, steps, *, bath=1.0, start=1.0, memory=500, seed=0, told=None, unsure=0):
    """The step of the first warning, or None. Velocities relax to the bath in `memory` steps."""
    rng, check = np.random.default_rng(seed), TemperatureCheck(300.0, 1 / 300)
    velocities, step = rng.normal(size=degrees) * start**0.5, 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while step <= steps:
            check.sample(step, velocities @ velocities / 2, told or degrees, unsure)
            if caught:
                return step
            jump = max(10, step // 60)
            kept, step = np.exp(-jump / (2 * memory)), step + jump
            noise = rng.normal(size=degrees) * (bath * (1 - kept**2)) ** 0.5
            velocities = kept * velocities + noise
    return None


def test_a_set_point_warns_once_and_only_if_it_differs():
    check = TemperatureCheck(300.0, 1.0, " K")
    with pytest.warns(MetadynamicsWarning) as caught:
        check.check_set_point("fix a", 301.0)
        check.check_set_point("fix b", 300.0, 600.0)
        check.check_set_point("fix b", 700.0)
    assert len(caught) == 1
    assert "fix b holds the temperature at 600 K, but the config says 300 K" in str(
        caught[0].message
    )


@pytest.mark.parametrize("degrees", [1, 3, 12, 66, 600])
@pytest.mark.parametrize("memory", [10, 1_000, 10_000])
def test_fluctuations_give_no_warning_however_few_and_correlated(degrees, memory):
    assert not any(first_warning(degrees, 10**6, memory=memory, seed=seed) for seed in range(6))


@pytest.mark.parametrize("start", [0.0, 0.5, 3.0])
@pytest.mark.parametrize("memory", [100, 1_000, 5_000])
def test_a_start_that_is_equilibrating_gives_no_warning(start, memory):
    # In a small system, a slow fall from a hot start cannot be told from a hot bath.
    for degrees in (3000,) if start > 1 and memory > 1_000 else (66, 3000):
        assert first_warning(degrees, 10**5, start=start, memory=memory) is None


def test_constraints_and_conserved_momenta_give_no_warning():
    assert first_warning(1, 10**7, told=6) is None  # a diatomic that only vibrates
    assert first_warning(600, 10**6, told=900, unsure=300) is None  # rigid water
    assert first_warning(600, 10**6, told=900) is not None


@pytest.mark.parametrize(
    ("degrees", "bath", "within"),
    [(96, 2, 2_000), (96, 0.25, 2_000), (3000, 1.25, 2_000), (3000, 0.7, 30_000), (6, 3, 10**6)],
)
def test_another_bath_is_noticed(degrees, bath, within):
    for seed in range(5):
        assert first_warning(degrees, within, bath=bath, memory=50, seed=seed)


def test_samples_become_rare():
    check, taken = TemperatureCheck(1.0, 1.0), 0
    for step in range(0, 10**6, 10):
        if check.is_due(step):
            check.sample(step, 50.0, 100)
            taken += 1
    assert 100 < taken < 700
