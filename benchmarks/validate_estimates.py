"""Check adjusted intervals, and levels under drift: python benchmarks/validate_estimates.py

It exits 1 if some interval covers too seldom with no warning of it, or if with periods some level
under drift is too high. docs/validation.md gives the outcome.
"""

import sys
from collections.abc import Iterator

import jax
from grid import highest_passing_level, run_grid

import jaxcara as jc

PATIENTS, COHORT, PERIODS = 200, 20, 10
SPENDING = jc.monitors.Spending(4, "pocock")
# The other arm's mean and the reference's. For survival times they are medians.
TRUTHS = {
    "binary": {"null": (0.5, 0.5), "moderate": (0.5, 0.3), "rare": (0.1, 0.04)},
    "normal": {"null": (0, 0), "moderate": (0.4, 0)},
    "poisson": {"null": (2, 2), "moderate": (2.6, 2), "rare": (0.15, 0.06)},
    "survival": {"null": (10, 10), "moderate": (16, 10)},
    "three arms": {"null": (0.4, 0.4, 0.4), "moderate": (0.55, 0.4, 0.35)},
    "strata": {"null": ((0.3, 0.3), (0.6, 0.6)), "moderate": ((0.55, 0.3), (0.55, 0.6))},
}


def scenario(response: str, truth: str, drifts: bool = False) -> jc.Scenario:
    means = TRUTHS[response][truth]
    if response == "survival":
        return jc.Scenario.survival([means], accrual=4, events=140)
    family = response if response in ("normal", "poisson") else "binary"
    found = jc.Scenario(means if response == "strata" else [means], response=family)
    return found.with_truth(found.truth.with_common_drift()) if drifts else found


def designs(response: str, has_looks: bool) -> dict[str, jc.procedures.Procedure]:
    spending = SPENDING if has_looks else None
    posterior = jc.monitors.Posterior(5, superiority=0.99) if has_looks else None
    # A normal posterior needs three responses on each arm.
    opening = {"burn_in": 5} if response in ("normal", "survival") else {}
    found = {
        "thompson": jc.procedures.Thompson(
            floor=0.05, cohort=COHORT, monitoring=posterior, **opening
        ),
        "compound": jc.procedures.BiasedCoin(
            jc.targets.compound("A", 0.5), burn_in=5, monitoring=spending
        ),
    }
    if response in ("binary", "three arms", "strata"):
        found["urn"] = jc.procedures.PlayTheWinner(monitoring=spending)
    if has_looks:
        found["blocks"] = jc.procedures.PermutedBlock(6, monitoring=spending)
    return found


def cases(response: str, trials: int) -> Iterator[dict[str, object]]:
    options = {"patients": PATIENTS, "trials": trials, "keep_trials": False}
    for has_looks in False, True:
        for name, design in designs(response, has_looks).items():
            keys = {"response": response, "design": name, "looks": has_looks}
            for truth in TRUTHS[response]:
                result = jc.simulate(design, scenario(response, truth), adjusted=True, **options)
                yield keys | {
                    "truth": truth,
                    "usual": result["coverage"].mean[0],
                    "adjusted": result["adjusted_coverage"].mean.min(),
                    "too high": result["adjusted_too_high"].mean[0],
                    "warns": any("adjusted 95%" in note for note in result.warnings),
                }
            if response == "survival" or name == "blocks":
                continue
            if has_looks:
                # A posterior rule has no stated level until it is calibrated.
                design = design.replace(monitoring=SPENDING)
            tests = {"": None, " by period": jc.analyses.ByPeriod(PERIODS)}
            for suffix, analysis in tests.items():
                runs = {
                    measure + suffix: jc.simulate(design, truth, analysis=analysis, **options)
                    for measure, truth in (
                        ("level", scenario(response, "null")),
                        ("drifting", scenario(response, "null", drifts=True)),
                        ("power", scenario(response, "moderate")),
                    )
                }
                keys |= {key: result.rejection_rate for key, result in runs.items()}
            yield keys
    # Hundreds of programs would fill the memory.
    jax.clear_caches()


def main() -> None:
    table, trials = run_grid(__doc__, TRUTHS, cases)
    intervals, levels = (
        table[table.truth.isna() == flag].dropna(axis=1, how="all") for flag in (False, True)
    )
    print(
        intervals.round(3).to_string(index=False),
        levels.round(3).to_string(index=False),
        sep="\n\n",
    )
    highest = highest_passing_level(trials)
    unwarned = intervals[(1 - intervals.adjusted > highest) & ~intervals.warns.astype(bool)]
    drifting = levels.get("drifting by period", [])
    if (inflated := sum(level > highest for level in drifting)) or len(unwarned):
        sys.exit(f"{len(unwarned)} intervals fail with no warning, and {inflated} levels fail.")


if __name__ == "__main__":
    main()
