"""Check the analyses that adjust for continuous covariates: python benchmarks/validate_adjusted.py

It exits 1 if some level is too high with no warning of it. docs/validation.md gives the outcome.
"""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from grid import HIGHEST_LEVEL, exit_if_unwarned, run_grid
from jax import Array

import jaxcara as jc
from jaxcara.inference.method import Method

COVARIATES = dict.fromkeys(("x0", "x1", "x2", "x3"), "continuous")
# Each family, and the mean or median at the covariates' means.
RESPONSES = {
    "normal": ("normal", 0.0),
    "binary": ("binary", 0.4),
    "rare-binary": ("binary", 0.08),
    "poisson": ("poisson", 3.0),
    "exponential": ("exponential", 1.0),
    "survival": ("survival", 12.0),
}


def _curve(x: Array) -> Array:
    return 0.5 * x[0] + 0.6 * jnp.abs(x[0]) + 0.4 * jnp.tanh(2 * x[1] * x[2]) - 0.3 * (x[3] > 1)


def straight(x: Array, stratum: Array) -> Array:
    """The working model is right."""
    return jnp.full(2, 0.5 * x[0] + 0.3 * x[1])


def curved(x: Array, stratum: Array) -> Array:
    """The working model lacks a bend, an interaction and a step."""
    return jnp.full(2, _curve(x))


def crossing(x: Array, stratum: Array) -> Array:
    """The curves differ by arm. By symmetry, the arms still have the same mean over patients."""
    return jnp.array([_curve(x), _curve(-x)])


def analyses(family: str) -> dict[str, Method]:
    if family == "survival":
        return {"log-rank": jc.analyses.LogRank(), "cox": jc.analyses.Cox()}
    regression = jc.analyses.Regression
    found = {"common slopes": regression(), "slopes by arm": regression(interactions=True)}
    return found if family == "normal" else found | {"ratio": regression(effect="ratio")}


def scenarios(response: str, patients: int) -> Iterator[tuple[str, jc.Scenario]]:
    family, base = RESPONSES[response]
    for truth in straight, curved, crossing:
        if family != "survival":
            settings = {"covariates": COVARIATES, "slope": truth, "response": family}
            yield truth.__name__, jc.Scenario({"new": base, "control": base}, **settings)
        # Crossing curves would give the arms different hazards, which is no null.
        elif truth is not crossing:
            ending = {"accrual": {"period": 12}, "events": 2 * patients // 3}
            settings = {"covariates": COVARIATES, "slope": truth, **ending}
            yield truth.__name__, jc.Scenario.survival(base, hazard_ratio=1, **settings)


def cases(response: str, trials: int) -> Iterator[dict[str, object]]:
    p = jc.procedures
    for patients, first in itertools.product((60, 240), (1, 3)):
        designs = {
            "complete": p.Complete([first, 1]),
            "feature-balance": p.FeatureBalance(ratio=[first, 1]),
        }
        # Atkinson's coin aims at equal shares only.
        designs |= {"atkinson": p.Atkinson()} if first == 1 else {}
        grid = itertools.product(
            scenarios(response, patients), designs, analyses(RESPONSES[response][0]).items()
        )
        for (truth, scenario), design, (name, analysis) in grid:
            result = jc.simulate(
                designs[design], scenario, patients=patients, trials=trials, analysis=analysis
            )
            yield {
                "response": response,
                "analysis": name,
                "truth": truth,
                "patients": patients,
                "ratio": first,
                "design": design,
                "level": result.rejection_rate,
                "warns": any(note.startswith("The type I error") for note in result.warnings),
            }
        # Hundreds of programs would fill the memory.
        jax.clear_caches()


def main() -> None:
    table, trials = run_grid(__doc__, RESPONSES, cases)
    summary = table.groupby(["response", "analysis"], sort=False).agg(
        cases=("level", "size"),
        lowest=("level", "min"),
        median=("level", "median"),
        highest=("level", "max"),
        above=("level", lambda level: (level > HIGHEST_LEVEL).sum()),
        warned=("warns", "sum"),
    )
    print(summary.round(3).to_string())
    exit_if_unwarned(table, trials)


if __name__ == "__main__":
    main()
