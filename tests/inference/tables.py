"""Simulated patient tables, and their cells as an analysis takes them."""

import jax
import numpy as np
import pandas as pd

import jaxcara as jc
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.tracing.compiling import run_once


def random_table(family, patients, levels=(), ratio=(1, 1), seed=0):
    """The columns are x0, x1, ..., `stratum`, `arm` and `y`. Variances differ by arm."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({f"x{j}": rng.integers(0, n, patients) for j, n in enumerate(levels)})
    strata = np.ravel_multi_index(table.to_numpy().T, levels) if levels else np.zeros(patients, int)
    arm = rng.choice(len(ratio), patients, p=np.divide(ratio, sum(ratio)))
    line = rng.normal(0, 0.4, strata.max() + 1)[strata] + 0.5 * (arm == 0)
    y = {
        "normal": line + (1 + arm) * rng.normal(size=patients),
        "binary": rng.random(patients) < 1 / (1 + np.exp(0.5 - line)),
        "poisson": rng.poisson(np.exp(line)),
        "exponential": rng.exponential(np.exp(line)),
    }[family]
    return table.assign(stratum=strata, arm=arm, y=y.astype(float))


def trial_of(table, family="normal", levels=(), better="higher"):
    covariates = {f"x{j}": range(count) for j, count in enumerate(levels)}
    arms = range(table.arm.max() + 1)
    return jc.Scenario(0.5, response=family, better=better, arms=arms, covariates=covariates)


def data_of(table, *trial, capacity=None, **settings):
    params = trial_of(table, *trial, **settings).params
    count, mean, squares = np.zeros((3, *params.layout.shape))
    for cell, y in table.groupby(["stratum", "arm"]).y:
        count[cell], mean[cell], squares[cell] = len(y), y.mean(), ((y - y.mean()) ** 2).sum()
    tables = count, count, mean, squares
    return jc.procedures.TrialData(*tables, params.cost, params.grid, params.layout, capacity)


def sized(analysis, data):
    return analysis.for_trial(ExpectedCounts(data.layout, int(data.assigned.sum())))


def _evidence(analysis, data):
    return analysis.evidence(data)


def conclude(analysis, data, alpha=0.05):
    analysis = sized(analysis, data)
    return jax.tree.map(
        lambda x: np.asarray(x)[()], analysis.judge(run_once(_evidence, analysis, data), alpha)
    )


def analyze(table, *trial, design=None, better="higher", **options):
    patients = jc.read_patients(table, trial_of(table, *trial, better=better), response="y")
    return jc.analyze(design or jc.procedures.Complete(), patients, **({"trials": 200} | options))


def two_by_two(*strata):
    """From each stratum's events and patients on the first arm, then on the second."""
    rows = [
        (stratum, stratum, arm, float(i < events))
        for stratum, counts in enumerate(strata)
        for arm, (events, patients) in enumerate([counts[:2], counts[2:]])
        for i in range(patients)
    ]
    return pd.DataFrame(rows, columns=["x0", "stratum", "arm", "y"])
