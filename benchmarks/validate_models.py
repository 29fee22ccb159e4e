"""Check the tests of ordinal responses, counts and doses: python benchmarks/validate_models.py

It exits 1 if some level is too high with no warning of it. docs/validation.md gives the outcome.
"""

import itertools
from collections.abc import Iterator

import jax
from grid import HIGHEST_LEVEL, exit_if_unwarned, run_grid

import jaxcara as jc
from jaxcara.inference.method import Method

DOSES = [150, 100, 50, 20, 0]
CATEGORIES = {"ordinal": [0.2, 0.3, 0.3, 0.15, 0.05], "ordinal, rare": [0.85, 0.1, 0, 0.04, 0.01]}
# The mean and the dispersion.
COUNTS = {"counts": (2, 0.7), "counts, rare": (0.2, 2)}
MEANS = {"doses, normal": 0, "doses, binary": 0.3, "doses, rare": 0.05}
RESPONSES = (*CATEGORIES, *COUNTS, *MEANS)


def null(response: str, strata: int) -> jc.Scenario:
    """The strata differ in their means, and the arms do not."""
    steps = [j / 4 for j in range(strata)]
    covariates = {"site": list("abcd")} if strata > 1 else {}
    if response in CATEGORIES:
        shift = {"site": steps} if strata > 1 else None
        return jc.Scenario.ordinal(CATEGORIES[response], covariates=covariates, shift=shift)
    if response in COUNTS:
        mean, k = COUNTS[response]
        means = [[mean * (1 + step)] * 2 for step in steps]
        exposure = {"low": 0.5, "high": 1.5}
        return jc.Scenario.negative_binomial(means, k, exposure=exposure, covariates=covariates)
    family = "binary" if MEANS[response] else "normal"
    means = [[MEANS[response] * (1 + step) or step] * len(DOSES) for step in steps]
    return jc.Scenario(means, response=family, doses=DOSES, covariates=covariates)


def designs(response: str, patients: int) -> dict[str, jc.procedures.Procedure]:
    is_doses = response in MEANS
    target = jc.targets.compound("Ds", 0.3, floor=0.1)
    if is_doses:
        target = jc.targets.most_precise("D", model="emax", floor=0.05)
    burn_in = patients // (20 if is_doses else 8)
    return {
        "equal": jc.procedures.Complete(),
        "uneven": jc.procedures.Complete([1, 1, 1, 1, 3] if is_doses else [3, 1]),
        "adaptive": jc.procedures.BiasedCoin(target, burn_in=burn_in, cohort=patients // 4, by=[]),
    }


def analyses(response: str) -> dict[str, Method | None]:
    found: dict[str, Method | None] = {"default": None}
    if response in CATEGORIES:
        found["wilcoxon"] = jc.analyses.Wilcoxon()
    if response in COUNTS:
        found["negative-binomial"] = jc.analyses.NegativeBinomial()
    return found


def cases(response: str, trials: int) -> Iterator[dict[str, object]]:
    for patients, strata in itertools.product((40, 120, 400), (1, 4)):
        grid = itertools.product(designs(response, patients).items(), analyses(response).items())
        for (name, design), (test, analysis) in grid:
            if name == "adaptive" and strata > 1:
                continue
            scenario = null(response, strata)
            result = jc.simulate(
                design, scenario, patients=patients, trials=trials, analysis=analysis
            )
            yield {
                "response": response,
                "analysis": test,
                "patients": patients,
                "strata": strata,
                "design": name,
                "level": result.rejection_rate,
                "unconverged": result.unconverged,
                "warns": any(note.startswith("The type I error") for note in result.warnings),
            }
    # Hundreds of programs would fill the memory.
    jax.clear_caches()


def main() -> None:
    table, trials = run_grid(__doc__, RESPONSES, cases)
    table["adapts"] = table.design == "adaptive"
    summary = table.groupby(["response", "analysis", "adapts"], sort=False).agg(
        lowest=("level", "min"),
        median=("level", "median"),
        highest=("level", "max"),
        above=("level", lambda level: (level > HIGHEST_LEVEL).sum()),
        unconverged=("unconverged", "sum"),
    )
    print(summary.round(3).to_string())
    exit_if_unwarned(table, trials)


if __name__ == "__main__":
    main()
