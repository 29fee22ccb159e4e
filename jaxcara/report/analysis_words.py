"""An analysis in plain words, from the settings that its record holds."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcara.analyses import Custom, LogRank, MantelHaenszel, Regression, Score, Wald
from jaxcara.inference.method import Method, settings_of
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.report.priors import monitor_prior, prior_in_words

TITLES = {
    test.name: test.title for test in (Wald, Score, MantelHaenszel, Regression, LogRank, Custom)
}
_COMPARISONS = {"dunnett": "Dunnett's method", "holm": "Holm's method", "bonferroni": "Bonferroni"}

_SPENDING = {
    "obrien-fleming": "O'Brien-Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang-Shih-DeCani",
    "kim-demets": "Kim-DeMets",
}


def listed(names: list[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _bounds(values: Any) -> str:
    return listed([f"{x:.12g}" if x > -math.inf else "none" for x in np.ravel(values)])


def _looks(looks: list[int], unit: str) -> str:
    counts = [f"{count:,}" for count in looks]
    many = f"{len(looks)} looks from {counts[0]} to {counts[-1]}"
    return f"{many if len(looks) > 6 else 'looks at ' + listed(counts)} {unit}"


def _spending_rule(monitor: dict[str, Any], looks: str) -> Iterator[str]:
    shape = "".join(f" ({key} = {monitor[key]:g})" for key in ("gamma", "rho") if key in monitor)
    spent = f" of {100 * monitor['alpha']:g}%" if "alpha" in monitor else ""
    yield f"{looks} and {_SPENDING[monitor['spending']]} spending{shape}{spent}"
    if "futility" in monitor:
        binds = "binding" if monitor["binding"] else "not binding"
        yield f"an arm is dropped at a Z of at most {_bounds(monitor['futility'])} ({binds})"


def _posterior_rule(
    monitor: dict[str, Any], looks: str, sides: int, arms: tuple[str, ...]
) -> Iterator[str]:
    event = "being the best" if monitor["against"] == "all" else f"beating {arms[-1]}"
    yield f"the posterior probability of {event}, with {looks}"
    for key, fate in ("superiority", "wins above"), ("inferiority", "is dropped below"):
        if key in monitor:
            yield f"an arm {fate} {_bounds(monitor[key])}"
    if monitor["against"] == "all" and sides == 1:
        yield f"where {arms[-1]} would win, the trial ends with no rejection"


def stopping_rule_text(
    monitor: dict[str, Any], analysis: dict[str, Any], arms: tuple[str, ...], response: str
) -> str:
    """`monitor` holds a monitor's `settings`, and `analysis` those of `settings_of`."""
    looks = _looks(monitor["looks"], _unit(response))
    if "spending" in monitor:
        parts = list(_spending_rule(monitor, looks))
    elif "against" in monitor:
        rows = monitor_prior(monitor, analysis, response, len(arms))
        prior = prior_in_words(rows, response, arms) if rows else "flat on the adjusted effects"
        parts = [*_posterior_rule(monitor, looks, analysis["sides"], arms), f"the prior is {prior}"]
    else:
        parts = [f"the study's own monitor, with {looks}"]
    if monitor.get("after_win") == "continue":
        parts.append("after a win the other arms go on")
    return "; ".join(parts)


def analysis_in_words(
    settings: dict[str, Any],
    alpha: float,
    arms: tuple[str, ...],
    monitor: dict[str, Any] | None = None,
    response: str = "normal",
) -> str:
    """`settings` are those of `settings_of`, and `monitor` those of its own `settings`."""
    name, covariates = settings["test"], listed(settings["adjust"])
    parts = [f"{TITLES[name]} test"]
    if name == "regression":
        parts[0] += " with a robust variance"
    if name == "wald" and not settings["large_sample"]:
        parts[0] += " for small samples"
    if covariates and name != "custom":
        has_main_effects = name == "regression" or settings.get("main_effects")
        parts.append(f"{'adjusted for' if has_main_effects else 'stratified by'} {covariates}")
    if len(arms) > 2:
        method = _COMPARISONS.get(settings["comparisons"])
        parts.append(f"of each arm against {arms[-1]} by {method}" if method else "omnibus")
    if settings["margin"] is not None:
        scale = " on the hazard ratio" * (response == "survival")
        parts.append(f"of non-inferiority by a margin of {settings['margin']:g}{scale}")
        parts[0] = "Wald test in Cox's model" if name == "log-rank" else parts[0]
    value = settings["critical_value"]
    level = f"{100 * alpha:g}%" if value is None else f"a critical value of {value:.12g}"
    test, level = ", ".join(parts), f"{'two' if settings['sides'] == 2 else 'one'}-sided at {level}"
    if monitor is None:
        return f"{test}, {level}"
    rule = stopping_rule_text(monitor, settings, arms, response)
    if "spending" in monitor:
        return f"{test}, {level}, with {rule}"
    if "against" in monitor:
        return f"{rule}; estimates are those of the {test}"
    return f"{rule}, on the {test}"


def describe_analysis(
    analysis: Method, alpha: float, scenario: Scenario, monitor: Monitor | None = None
) -> str:
    """The test, its level and any stopping rule. `analysis` is the one chosen for the trial."""
    layout = scenario.params.layout
    settings, rule = settings_of(analysis, layout), monitor.settings() if monitor else None
    return analysis_in_words(settings, alpha, scenario.arms, rule, layout.family.name)


def _unit(response: str) -> str:
    return "events" if response == "survival" else "responses"


def unit_of(record: dict[str, Any]) -> str:
    """What its `observed` and its looks count."""
    return _unit(record["response"])


def recorded_analysis(record: dict[str, Any]) -> str:
    return analysis_in_words(
        record["analysis"],
        record["alpha"],
        record["arms"],
        record.get("monitoring"),
        record["response"],
    )


def by_design(words: dict[str, str]) -> list[str]:
    """One sentence if all designs share their test, and otherwise one for each."""
    if len(set(words.values())) == 1:
        return [f"Analysis: {next(iter(words.values()))}."]
    return [f"Analysis of {design}: {text}." for design, text in words.items()]
