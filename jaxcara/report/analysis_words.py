"""An analysis in plain words. Analyses and monitors supply their own phrases."""

from collections.abc import Iterable

from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.report.priors import monitor_prior, prior_in_words

_COMPARISONS = {"dunnett": "Dunnett's method", "holm": "Holm's method", "bonferroni": "Bonferroni"}


def listed(names: Iterable[str], last: str = "and") -> str:
    *others, final = [*names] or [""]
    return f" {last} ".join(filter(None, [", ".join(others), final]))


def _looks(monitor: Monitor, unit: str) -> str:
    counts = [f"{int(count):,}" for count in monitor.looks]
    if len(counts) > 6:
        return f"{len(counts)} looks from {counts[0]} to {counts[-1]} {unit}"
    return f"looks at {listed(counts)} {unit}"


def describe_rule(monitor: Monitor, analysis: Method, scenario: Scenario) -> str:
    """A stopping rule, with its looks and any prior."""
    layout, arms = scenario.params.layout, scenario.arms
    parts = list(
        monitor._rule_in_words(_looks(monitor, layout.family.unit), arms, analysis.sides or 2)
    )
    if monitor.has_posterior_bounds and analysis.margin is not None:
        parts.append(f"an arm counts as beating it if it is worse by less than {analysis.margin:g}")
    if rows := monitor_prior(monitor, analysis, layout):
        parts.append(f"the prior is {prior_in_words(rows, layout.family.name, arms)}")
    elif monitor.has_posterior_bounds:
        is_adjusted = analysis.covariate_names(layout) or analysis._adjusts_for_time
        which = "adjusted" if is_adjusted else "estimated"
        parts.append(f"the prior is flat on the {which} effects")
    if monitor.settings().get("after_win") == "continue":
        parts.append("after a win the other arms go on")
    return "; ".join(parts)


def _test_and_level(analysis: Method, alpha: float, scenario: Scenario) -> tuple[str, str]:
    layout, arms, parts = scenario.params.layout, scenario.arms, [analysis._description]
    covariates = listed(analysis.covariate_names(layout))
    if covariates and analysis._adjustment_words:
        parts.append(f"{analysis._adjustment_words} {covariates}")
    if len(arms) > 2:
        method = _COMPARISONS.get(str(analysis.comparisons))
        parts.append(f"of each arm against {arms[-1]} by {method}" if method else "omnibus")
    if analysis.margin is not None:
        scale = layout.response_model.words.margin_scale
        parts.append(f"of non-inferiority by a margin of {analysis.margin:g}{scale}")
    value = analysis.critical_value
    level = f"{100 * alpha:g}%" if value is None else f"a critical value of {value:.12g}"
    return ", ".join(parts), f"{'two' if analysis.sides == 2 else 'one'}-sided at {level}"


def describe_test(
    analysis: Method, alpha: float, scenario: Scenario, monitor: Monitor | None
) -> str:
    """The test, with its level unless a monitor decides by bounds of its own."""
    test, level = _test_and_level(analysis, alpha, scenario)
    return f"{test}, {level}" if monitor is None or monitor._holds_stated_level else test


def describe_analysis(
    analysis: Method, alpha: float, scenario: Scenario, monitor: Monitor | None = None
) -> str:
    """The test, its level and any stopping rule. `analysis` is the one chosen for the trial."""
    test, level = _test_and_level(analysis, alpha, scenario)
    if monitor is None:
        return f"{test}, {level}"
    rule = describe_rule(monitor, analysis, scenario)
    return monitor._with_test.format(test=test, level=level, rule=rule)
