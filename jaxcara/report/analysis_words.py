"""An analysis in plain words, from the settings that its record holds."""

import math
from typing import Any

import numpy as np

from jaxcara.analyses import Custom, LogRank, MantelHaenszel, Regression, Score, Wald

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


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _bounds(values: Any) -> str:
    return listed([f"{x:.12g}" if x > -math.inf else "none" for x in np.ravel(values)])


def _looks(looks: list[int], unit: str) -> str:
    counts = [f"{count:,}" for count in looks]
    many = f"{len(looks)} looks from {counts[0]} to {counts[-1]}"
    return f"{many if len(looks) > 6 else 'looks at ' + listed(counts)} {unit}"


def _with_monitor(
    test: str, level: str, monitor: dict[str, Any], arms: tuple[str, ...], unit: str
) -> str:
    looks, parts = _looks(monitor["looks"], unit), []
    if "spending" in monitor:
        shape = "".join(
            f" ({key} = {monitor[key]:g})" for key in ("gamma", "rho") if key in monitor
        )
        name = _SPENDING[monitor["spending"]]
        spent = f" of {100 * monitor['alpha']:g}%" if "alpha" in monitor else ""
        parts.append(f"{test}, {level}, with {looks} and {name} spending{shape}{spent}")
        if "futility" in monitor:
            binds = "binding" if monitor["binding"] else "not binding"
            parts.append(
                f"an arm is dropped at a Z of at most {_bounds(monitor['futility'])} ({binds})"
            )
    elif "against" in monitor:
        event = "being the best" if monitor["against"] == "all" else f"beating {arms[-1]}"
        parts.append(f"the posterior probability of {event}, with {looks}")
        for key, fate in ("superiority", "wins above"), ("inferiority", "is dropped below"):
            parts += [f"an arm {fate} {_bounds(monitor[key])}"] if key in monitor else []
        parts += [f"the prior is {monitor['prior']}"] if "prior" in monitor else []
        parts.append(f"estimates are those of the {test}")
    else:
        parts.append(f"the study's own monitor, with {looks}, on the {test}")
    goes_on = monitor.get("after_win") == "continue"
    return "; ".join(parts + ["after a win the other arms go on"] * goes_on)


def analysis_in_words(
    settings: dict[str, Any],
    alpha: float,
    arms: tuple[str, ...],
    monitor: dict[str, Any] | None = None,
    unit: str = "responses",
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
        scale = " on the hazard ratio" * (unit == "events")
        parts.append(f"of non-inferiority by a margin of {settings['margin']:g}{scale}")
        parts[0] = "Wald test in Cox's model" if name == "log-rank" else parts[0]
    value = settings["critical_value"]
    level = f"{100 * alpha:g}%" if value is None else f"a critical value of {value:.12g}"
    test, level = ", ".join(parts), f"{'two' if settings['sides'] == 2 else 'one'}-sided at {level}"
    return (
        f"{test}, {level}" if monitor is None else _with_monitor(test, level, monitor, arms, unit)
    )


def unit_of(record: dict[str, Any]) -> str:
    """What its `observed` and its looks count."""
    return "events" if record["response"] == "survival" else "responses"


def recorded_analysis(record: dict[str, Any]) -> str:
    return analysis_in_words(
        record["analysis"],
        record["alpha"],
        record["arms"],
        record.get("monitoring"),
        unit_of(record),
    )


def by_design(words: dict[str, str]) -> list[str]:
    """One sentence if all designs share their test, and otherwise one for each."""
    if len(set(words.values())) == 1:
        return [f"Analysis: {next(iter(words.values()))}."]
    return [f"Analysis of {design}: {text}." for design, text in words.items()]
