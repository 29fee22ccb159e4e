"""Simulations whose results at fe72df3 we have corrected since.

Run under that release, this script writes their files: `python outdated_runs.py`.
"""

import warnings
from pathlib import Path

import jax.numpy as jnp

import jaxcara as jc

FOLDER, SAVED_TRIALS = Path(__file__).parent / "fe72df3" / "outdated", 2048


def uneven_strata():
    scenario = jc.Scenario([[0, 0]] * 3, prevalence=[0.9, 0.07, 0.03])
    return {"design": jc.procedures.Complete(), "scenario": scenario, "patients": 120}


def one_sided_posterior():
    return {
        "design": jc.procedures.Complete(monitoring=jc.monitors.Posterior([30, 60], 0.97)),
        "scenario": jc.Scenario([[0.3, 0.6]], response="binary"),
        "analysis": jc.analyses.Score(sides=1),
        "patients": 60,
    }


def several_arms():
    design = jc.procedures.PermutedBlock(3, monitoring=jc.monitors.Spending([45, 90]))
    return {"design": design, "scenario": jc.Scenario([[0.6, 0, 0]]), "patients": 90}


def quantiles_with_jumps():
    scenario = jc.Scenario.from_quantiles(
        lambda level: jnp.array([[1.0, 2.0]]) * ((level > 0.4) + 1.0 * (level > 0.93))
    )
    return {"design": jc.procedures.Complete(), "scenario": scenario, "patients": 40}


RUNS = {
    run.__name__: run
    for run in (uneven_strata, one_sided_posterior, several_arms, quantiles_with_jumps)
}


def simulate(name, **options):
    """Its warnings are in the result."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", jc.JaxcaraWarning)
        return jc.simulate(**RUNS[name](), trials=SAVED_TRIALS, keep_trials=False, **options)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in RUNS:
        simulate(name, save=FOLDER / f"{name}.npz")
