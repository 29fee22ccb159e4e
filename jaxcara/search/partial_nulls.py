"""Nulls in which only some of several hypotheses are true.

A level that holds where all arms are equal need not hold there. A rule that picks the best arm errs
most where two good arms tie. The searches hold the level in the partial nulls among the user's
scenarios, and then try two more, to warn of what they have not held.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxcara.hints import Floats
from jaxcara.inference.hypotheses import null_scenario
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.claims import Claims
from jaxcara.monitoring.monitor import Monitor
from jaxcara.search import nulls
from jaxcara.search.levels import error_rate
from jaxcara.simulation.results import Simulation

NOT_TRIED = (
    "No partial null was tried beyond your scenarios, so the family-wise error may be higher where "
    "only some arms are equal. Add such a scenario to check it."
)


def among(
    scenarios: Mapping[str, Scenario], test: Method, monitor: Monitor | None
) -> dict[str, Scenario]:
    """The scenarios that are partial nulls."""
    return {
        name: each
        for name, each in scenarios.items()
        if Claims.of(test, each.truth, monitor).is_partial_null
    }


def _best_and_worst(scenario: Scenario) -> tuple[Floats, Floats]:
    """The means of its best arm and of its worst, each as a column over the strata."""
    params = scenario.params
    order = np.argsort(params.layout.direction * (params.prevalence @ params.mean))
    ranked = np.asarray(params.mean)[:, order]
    return ranked[:, -1:], ranked[:, :1]


def probes(
    scenarios: Iterable[Scenario], test: Method, monitor: Monitor | None, means: nulls.Span | None
) -> list[Scenario]:
    """Partial nulls with one good arm and with two, as far apart as any scenario's arms are.

    If every scenario's arms are equal, the ends of `means` stand for a good and a poor arm.
    """
    movable = [each for each in scenarios if each.truth.has_movable_means]
    if not movable:
        return []
    widest = max(movable, key=lambda each: abs(np.subtract(*_best_and_worst(each))).max())
    good, poor = _best_and_worst(widest)
    layout = widest.params.layout
    if means is not None and np.array_equal(good, poor):
        poor, good = np.array(means)[:: layout.direction, None, None]
    sd = widest.truth.residual_sd if layout.family.has_sd else None
    # The first one or two arms are good, and the others have no effect over a poor reference.
    null = null_scenario(test, nulls.at_level(widest, poor, sd))
    found = (
        nulls.at_level(null, np.where(np.arange(layout.arms) < count, good, null.params.mean), sd)
        for count in (1, 2)
    )
    return [
        each
        for each in found
        if each.truth.is_in_range and Claims.of(test, each.truth, monitor).is_partial_null
    ]


def not_held(
    run: Callable[[Scenario], Simulation],
    scenarios: Sequence[Scenario],
    test: Method,
    monitor: Monitor | None,
    means: nulls.Span | None = None,
) -> list[str]:
    """Warn of a partial null in which the design, as `run` simulates it, errs too often."""
    arms = scenarios[0].arms
    if len(arms) == 2 or test.is_omnibus(len(arms)):
        return []
    results = [run(each) for each in probes(scenarios, test, monitor, means)]
    if not results:
        return [NOT_TRIED]
    worst = max(results, key=error_rate)
    if not worst.exceeds_level(error_rate(worst), len(results)):
        return []
    params = worst.scenario.params
    own = zip(arms, params.prevalence @ params.mean, strict=True)
    where = ", ".join(f"{arm} = {mean:.4g}" for arm, mean in own)
    return [
        f"The family-wise error is not controlled in every partial null. At the means {where}, "
        f"the family-wise error is {error_rate(worst):.3f}. Add that scenario, and calibrate will "
        "control it there."
    ]
