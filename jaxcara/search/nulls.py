"""The scenarios that a plan is for, and the nulls in which its level is checked."""

import itertools
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, with_article
from jaxcara.hints import Numbers, Rows
from jaxcara.inference.hypotheses import is_on_edge, null_scenario
from jaxcara.inference.method import Method
from jaxcara.model.conformance import check_moments
from jaxcara.model.scenario import Scenario

_MEANS = 9
Span = tuple[float, float]


def distinct(scenarios: Iterable[Scenario]) -> list[Scenario]:
    def content(scenario: Scenario) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten(scenario.truth)
        return structure, *(np.asarray(leaf).tobytes() for leaf in leaves)

    return list({content(scenario): scenario for scenario in scenarios}.values())


def on_edge(analysis: Method, scenarios: Iterable[Scenario]) -> list[Scenario]:
    """Each scenario's own null, if it has one."""
    nulls = (s if is_on_edge(analysis, s.truth) else null_scenario(analysis, s) for s in scenarios)
    return distinct(null for null in nulls if is_on_edge(analysis, null.truth))


def with_drift(nulls: Iterable[Scenario]) -> list[Scenario]:
    """Each of these nulls with a drift that all arms share, if its means have room for one."""
    drifting = ((null, null.truth.with_common_drift()) for null in nulls)
    return [null.with_truth(truth) for null, truth in drifting if truth is not None]


def around(analysis: Method, scenarios: Iterable[Scenario]) -> list[Scenario]:
    """Nulls at each scenario's least, average and greatest mean, where that sets the variance."""
    found = []
    for scenario in scenarios:
        mean, family = scenario.params.mean, scenario.params.layout.family
        truth = scenario.truth
        is_set = not family.has_sd or (family.likelihood is not None and truth.has_movable_means)
        if is_set and truth.pool is None:
            levels = (summary(mean, axis=1, keepdims=True) for summary in (np.min, np.mean, np.max))
            found += [at_level(scenario, level) for level in levels]
    return [null for null in on_edge(analysis, found) if null.truth.is_in_range]


def checked_span(name: str, span: object, low: float = -np.inf) -> Span:
    ends = np.asarray(checks.within(name, span, low, max_ndim=1))
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError(f"{name} must be two numbers, the lower first.")
    return float(ends[0]), float(ends[1])


def null_spans(
    scenarios: list[Scenario], means: Rows | None, sds: Rows | None
) -> tuple[Span, Span | None]:
    """The means and SDs to search. Those that are not given reach well past the scenarios'."""
    family = scenarios[0].params.layout.family
    known = np.array([scenario.params.mean for scenario in scenarios])
    spreads = np.array([scenario.truth.residual_sd for scenario in scenarios])
    own = [span for scenario in scenarios if (span := scenario.truth.searched_means())]
    if own and sds is None:
        usual = float(np.min(own)), float(np.max(own))
        return checked_span("means", usual if means is None else means), None
    if family.has_sd and not own:
        # A user's family may have no responses at other means.
        reach = spreads.max() * family.is_built_in
        means = checked_span(
            "means", (known.min() - reach, known.max() + reach) if means is None else means
        )
        if not family.is_built_in:
            family.check(np.array(means))
            check_moments(family, np.array(means), np.full(2, spreads.min() ** 2))
        sds = (spreads.min() / 2, spreads.max() * 2) if sds is None else sds
        return means, checked_span("sds", sds, 0)
    if sds is not None:
        raise InputError(
            f"sds does not apply: {with_article(family.name)} response's mean sets its variance."
        )
    usual = (0.05, 0.95) if family.highest == 1 else (known.min() / 2, known.max() * 2)
    means = checked_span("means", usual if means is None else means)
    family.check(np.array(means))
    return means, None


def at_level(scenario: Scenario, mean: Numbers, sd: Numbers | None = None) -> Scenario:
    """The scenario with other means, and other SDs if it has them. All else stays."""
    return scenario.with_truth(scenario.truth.at_means(mean, sd))


def null_grid(
    analysis: Method, scenarios: list[Scenario], means: Span, sds: Span | None
) -> list[Scenario]:
    """Nulls across the spans, alike in all strata, with each scenario's delays, drift and so on."""
    arms, count = len(scenarios[0].arms), _MEANS
    tables: Sequence[Numbers | None] = [None]
    if sds is not None:
        low, high = sds
        pairs = (low, low), (high, high), (low, high), (high, low)
        count, tables = 3, [np.r_[[first] * (arms - 1), last] for first, last in pairs]
    movable = (scenario for scenario in scenarios if scenario.truth.has_movable_means)
    points = itertools.product(movable, np.linspace(*means, count), tables)
    grid = itertools.starmap(at_level, points)
    return [null for null in on_edge(analysis, grid) if null.truth.is_in_range]
