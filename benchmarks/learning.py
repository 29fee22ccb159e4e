"""Train the learned designs of docs/learning.md, and measure them apart from their training.

python benchmarks/learning.py [SEED ...]
"""

import sys
import warnings

from timing import timed

import jaxcara as jc


def small_trial() -> None:
    scenario = jc.Scenario([[0.893, 0.635]], response="binary")
    design, test = jc.procedures.Learned(burn_in=2, floor=0.1), jc.analyses.Score()
    seconds, tuned = timed(
        lambda: jc.tune(design, scenario, patients=68, power=0.725, analysis=test)
    )
    exact = jc.simulate(tuned.design, scenario, patients=68, analysis=tuned.analysis, exact=True)
    print(
        f"68 patients: {68 * exact.mean_response:.2f} successes of at most "
        f"{68 * tuned.best_possible:.2f}, power {exact.power:.4f}, worst level "
        f"{tuned.type_one_error:.4f}, in {seconds:.0f} s",
        flush=True,
    )


def four_strata(seed: int, label: str, **nulls: list[float]) -> None:
    scenario = jc.Scenario({"new": [0.1, 0.3, 0.5, 0.7], "control": 0})
    design = jc.procedures.Learned(cohort=10)
    seconds, tuned = timed(
        lambda: jc.tune(design, scenario, patients=240, power=0.81, seed=seed, **nulls)
    )
    options = {"patients": 240, "analysis": tuned.analysis, "trials": 200_000, "seed": 1000 + seed}
    table = jc.simulate_grid(tuned.design, scenario, multiples=[0, 1], **options)
    null, effect = table.iloc[0], table.iloc[1]
    print(
        f"four strata, {label}, seed {seed}: gain {effect['benefit']:.4f}, power "
        f"{effect['power']:.4f}, level {null['type_one_error']:.4f}, in {seconds:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcaraWarning)
    small_trial()
    for given in map(int, sys.argv[1:] or ["0"]):
        four_strata(given, "equal SDs", means=[0, 0], sds=[1, 1])
        four_strata(given, "the default nulls")
