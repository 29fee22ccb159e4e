"""Check the default test's level and power over a grid: python benchmarks/validate.py

It exits 1 if some cell fails with no warning of it. docs/validation.md gives the outcome.
"""

import itertools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas
import textbook
from grid import HIGHEST_LEVEL, highest_passing_level, run_grid
from scipy import optimize, stats

import jaxcara as jc

# Each family, and the reference arm's mean.
RESPONSES = {
    "normal": ("normal", 0.0),
    "binary": ("binary", 0.4),
    "rare-binary": ("binary", 0.05),
    "poisson": ("poisson", 3.0),
    "rare-poisson": ("poisson", 0.1),
    "exponential": ("exponential", 1.0),
}
# Strata are centres, or a cross of factors.
CENTRES, FACTORS = [[], [4], [16], [64]], [[2, 2], [4, 4], [4, 4, 4]]
LARGEST_LOSS = 0.03


def designs(levels: list[int], ratio: list[int]) -> dict[str, Any]:
    p = jc.procedures
    if len(levels) > 1:
        return {"complete": p.Complete(ratio), "minimization": p.PocockSimon(ratio=ratio)}
    return {"complete": p.Complete(ratio), "blocks": p.PermutedBlock(sum(ratio), ratio)}


def scenario(response: str, levels: list[int], arms: int, effect: float) -> jc.Scenario:
    """The first covariate moves the mean by a quarter of it, or half an SD, either way."""
    family, base = RESPONSES[response]
    shift = {"x0": np.linspace(-1, 1, levels[0]) * (base / 4 or 0.5)} if levels else None
    return jc.Scenario(
        {f"arm {k}": base + effect * (k == 0) for k in range(arms)},
        response=family,
        covariates={f"x{j}": [f"l{i}" for i in range(count)] for j, count in enumerate(levels)},
        shift=shift,
    )


def effect_for(response: str, ratio: list[int], patients: int) -> float:
    """The first arm's lead at which an unadjusted test has a power of about 0.8."""
    (family, base), share = RESPONSES[response], ratio[0] / sum(ratio)
    needed = 7.85 if len(ratio) == 2 else 9.63

    def excess(effect: float) -> float:
        mean = base + share * effect
        variance = {"normal": 1, "binary": mean * (1 - mean), "poisson": mean}.get(family, mean**2)
        return patients * share * (1 - share) * effect**2 / variance - needed

    return optimize.brentq(excess, 0, 1 - 1.25 * base if family == "binary" else 10)


def cells(response: str, trials: int) -> Iterator[dict[str, Any]]:
    for arms, levels in itertools.product((2, 3), CENTRES + FACTORS):
        for first, patients in itertools.product((1, 3), (60, 240, 1000)):
            ratio = [first] + [1] * (arms - 1)
            effect = effect_for(response, ratio, patients)
            for name, design in designs(levels, ratio).items():
                null, real = (
                    jc.simulate(
                        design,
                        scenario(response, levels, arms, lead),
                        patients=patients,
                        trials=trials,
                    )
                    for lead in (0, effect)
                )
                where = {"response": response, "arms": arms, "levels": "x".join(map(str, levels))}
                where |= {"ratio": first, "patients": patients, "design": name}
                yield where | outcome(null, real, levels)
        # Hundreds of programs would fill the memory.
        jax.clear_caches()


def outcome(null: jc.Simulation, real: jc.Simulation, levels: list[int]) -> dict[str, Any]:
    params, counts = real.scenario.params, real["patients"].values
    if params.layout.family.has_sd:
        usual = textbook.analysis_of_covariance(counts, params.mean, levels)
    else:
        usual = textbook.stratified_score(
            counts, real["estimate"].values, params.layout.family.name
        )
    interaction = null.measures.get("interaction_rejection")
    return {
        "test": null.test,
        "level": null.rejection_rate,
        "power": real.rejection_rate,
        "textbook": usual,
        "coverage": real["coverage"].mean[0],
        "score_level": null["score_rejection"].mean,
        "interaction_level": interaction.mean if interaction else np.nan,
        "stratum_level": null["stratum_rejection"].mean.mean() if levels else np.nan,
        "warns_of_level": any(note.startswith("The type I error") for note in null.warnings),
        "warns_of_power": any("below the score" in note for note in real.warnings),
        "warns_of_left_out": any("leaves out" in note for note in real.warnings),
    }


def failures(table: pandas.DataFrame, trials: int) -> pandas.DataFrame:
    """Each bound gets the one-sided 1% point of its Monte Carlo error."""
    reach = stats.norm.isf(0.01) / trials**0.5
    is_high = table.level > highest_passing_level(trials)
    is_weak = table.loss > LARGEST_LOSS + reach * (table.power * (1 - table.power)) ** 0.5
    is_told = table.warns_of_power | table.warns_of_left_out
    return table[(is_high & ~table.warns_of_level) | (is_weak & ~is_told)]


def summary(table: pandas.DataFrame) -> pandas.DataFrame:
    return table.groupby("response", sort=False).agg(
        cells=("level", "size"),
        level=("level", "max"),
        above=("level", lambda level: (level > HIGHEST_LEVEL).sum()),
        median_loss=("loss", "median"),
        loss=("loss", "max"),
        weaker=("loss", lambda loss: (loss > LARGEST_LOSS).sum()),
        coverage=("coverage", "min"),
        score=("score_level", "max"),
        interaction=("interaction_level", "max"),
        stratum=("stratum_level", "max"),
    )


def main() -> None:
    table, trials = run_grid(
        __doc__, RESPONSES, cells, lambda table: table.eval("loss = textbook - power")
    )
    failed = failures(table, trials)
    print(summary(table).round(3).to_string())
    print(f"{len(failed)} of {len(table):,} cells fail with no warning.")
    if len(failed):
        sys.exit(failed.round(3).to_string())


if __name__ == "__main__":
    main()
