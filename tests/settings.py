"""Settings that several tests share."""

from pathlib import Path

import numpy as np
import pytest
from baldi_antognini_zagoraiou import EFFECTS, PREVALENCES

import jaxcara as jc

ROOT = Path(__file__).parent.parent
TWO_BY_TWO = {"T": [0, 1], "W": [0, 1]}
# A Monte Carlo check fails by chance about once in 16,000 at four standard errors.
Z = 4


def sweep(cases, quick):
    """Cases for `parametrize`, marked as long but for those with the `quick` names or positions."""
    cases = {name: name for name in cases} if isinstance(cases, dict) else dict(enumerate(cases))
    assert set(quick) <= set(cases)
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if key in quick else pytest.mark.long,
        )
        for key, case in cases.items()
    ]


def our_order(values):
    """Baldi Antognini and Zagoraiou list strata first factor fastest; ours run last fastest."""
    return np.asarray(values)[..., [0, 2, 1, 3]]


def paper_scenario(effects, prevalence):
    return jc.Scenario(
        {"A": our_order(EFFECTS[effects]), "B": 0},
        prevalence=our_order(PREVALENCES[prevalence]),
        covariates=TWO_BY_TWO,
    )


def paper_target():
    return jc.targets.compound("D", jc.weights.ChiSquare(1))


def random_scenario(rng, levels=(2, 2), arms=2, **settings):
    strata = int(np.prod(levels))
    return jc.Scenario(
        rng.normal(size=(strata, arms)),
        rng.uniform(0.5, 2, (strata, arms)),
        prevalence=rng.dirichlet(np.full(strata, 4)),
        covariates={f"x{i}": range(count) for i, count in enumerate(levels)},
        costs=rng.uniform(1, 3, arms),
        **settings,
    )


def variance_times_cost(allocation, params):
    share = params.prevalence[:, None] * allocation
    return (params.variance / share).sum() * (share * params.cost).sum()


def central_difference(function, x, step=1e-5):
    """The Jacobian, with the input's axes last. Its error is of order step^2 + eps / step."""
    x = np.asarray(x, float)
    columns = [
        (np.asarray(function(x + bump)) - np.asarray(function(x - bump))) / (2 * step)
        for bump in step * np.eye(x.size).reshape(x.size, *x.shape)
    ]
    return np.stack(columns, -1).reshape(columns[0].shape + x.shape)


def long_then_extended(first, second):
    """Two slow cases of a test, of which CI has time for only the first."""
    return [
        pytest.param(first, marks=pytest.mark.long),
        pytest.param(second, marks=pytest.mark.extended),
    ]
