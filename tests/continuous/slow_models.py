"""Plain NumPy copies of the analyses with continuous covariates, written from their formulas."""

import numpy as np
import pandas as pd

import jaxcara as jc

COVARIATES = {"sex": ["f", "m"], "age": "continuous", "bmi": "continuous"}


def made_up_table(patients=150, arms=("new", "control"), seed=0):
    """Simulated patients, with a response of each kind. Every model of them is wrong."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "sex": rng.choice(["f", "m"], patients),
            "age": rng.normal(60, 10, patients),
            "bmi": rng.lognormal(3.2, 0.2, patients),
            "arm": rng.choice(arms, patients),
        }
    )
    z = (table.age - 60) / 10
    line = 0.5 * (table.arm == arms[0]) * (1 + z) + 0.6 * z + 0.2 * z**2 + 0.4 * (table.sex == "m")
    table["normal"] = line + rng.normal(size=patients) * (1 + (table.arm == arms[0]))
    table["binary"] = (rng.random(patients) < 1 / (1 + np.exp(0.5 - line))).astype(int)
    table["poisson"] = rng.poisson(np.exp(line / 2))
    # Rounding makes ties.
    table["survival"] = np.ceil(12 * rng.exponential(size=patients) * np.exp(-line / 2))
    table["event"] = (rng.random(patients) < 0.8).astype(int)
    return table


def analysed(table, response, analysis, covariates=COVARIATES, arms=("new", "control"), **more):
    trial = jc.Scenario(0.5, response=response, arms=arms, covariates=covariates)
    table = table if response == "survival" else table.drop(columns="event")
    patients = jc.read_patients(table, trial, response=response)
    return jc.analyze(jc.procedures.Complete(), patients, analysis=analysis, **more)


def standardized_covariance(response, arm, predictions):
    """The large-sample covariance of the arms' standardized means, as RobinCar2 estimates it."""
    count, arms = predictions.shape
    among_all = np.cov(predictions.T)
    within = np.array(
        [
            [np.cov(response[arm == a], predictions[arm == a, b])[0, 1] for a in range(arms)]
            for b in range(arms)
        ]
    )
    own = [
        (response[arm == a].var(ddof=1) + among_all[a, a] - 2 * within[a, a]) / np.mean(arm == a)
        for a in range(arms)
    ]
    return (np.diag(own) + within + within.T - among_all) / count


def adjusted_log_rank(time, event, is_first, x):
    """Ye, Shao and Yi's score and variance for the first arm, one event time after another."""
    terms, score, variance = np.zeros(len(time)), 0.0, 0.0
    for now in np.unique(time[event]):
        at_risk, dies = time >= now, event & (time == now)
        count, deaths, share = at_risk.sum(), dies.sum(), is_first[at_risk].mean()
        terms += at_risk * abs(is_first - share) * (dies - deaths / count)
        score += (is_first[dies] - share).sum()
        variance += deaths * share * (1 - share) * (count - deaths) / max(count - 1, 1)
    x = x - x.mean(0)
    first, other = (
        np.linalg.lstsq(np.c_[np.ones(own.sum()), x[own]], terms[own])[0][1:]
        for own in (is_first, ~is_first)
    )
    score += x[~is_first].sum(0) @ other - x[is_first].sum(0) @ first
    share, both = is_first.mean(), first + other
    return score, variance - len(x) * share * (1 - share) * both @ np.cov(x.T) @ both
