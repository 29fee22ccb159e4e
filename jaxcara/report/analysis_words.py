"""An analysis in plain words, from the settings that its record holds."""

from typing import Any

from jaxcara.analyses import Custom, MantelHaenszel, Regression, Score, Wald

TITLES = {test.name: test.title for test in (Wald, Score, MantelHaenszel, Regression, Custom)}
_COMPARISONS = {"dunnett": "Dunnett's method", "holm": "Holm's method", "bonferroni": "Bonferroni"}


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def analysis_in_words(settings: dict[str, Any], alpha: float, arms: tuple[str, ...]) -> str:
    """`settings` are those of `settings_of`."""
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
        parts.append(f"of non-inferiority by a margin of {settings['margin']:g}")
    value = settings["critical_value"]
    level = f"{100 * alpha:g}%" if value is None else f"a critical value of {value:.12g}"
    return ", ".join([*parts, f"{'two' if settings['sides'] == 2 else 'one'}-sided at {level}"])


def recorded_analysis(record: dict[str, Any]) -> str:
    return analysis_in_words(record["analysis"], record["alpha"], record["arms"])


def by_design(words: dict[str, str]) -> list[str]:
    """One sentence if all designs share their test, and otherwise one for each."""
    if len(set(words.values())) == 1:
        return [f"Analysis: {next(iter(words.values()))}."]
    return [f"Analysis of {design}: {text}." for design, text in words.items()]
