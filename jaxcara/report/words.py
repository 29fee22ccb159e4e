"""Designs and scenarios in plain words.

Each part of a design carries its own words, as a template named `_description`. A field in braces
is put into words in its turn, so a procedure's template takes in those of its target and its rule.
A user's class or function is only named, since what it inherits may no longer describe it.
"""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from types import SimpleNamespace

import numpy as np

from jaxcara.hints import Numbers
from jaxcara.model.scenario import Scenario
from jaxcara.procedures import Procedure
from jaxcara.report.analysis_words import listed
from jaxcara.report.responses import report_for
from jaxcara.targets.information import name_of
from jaxcara.tracing.live import is_ours
from jaxcara.tracing.pytrees import unwrapped

_SCOPES = {"stratum": "within each stratum", "trial": "over the whole trial"}


def _numbers(value: Numbers, joint: str = ", ") -> str:
    return joint.join(f"{number:.{3 if abs(number) < 1000 else 12}g}" for number in np.ravel(value))


def _span(table: Numbers) -> str:
    return _numbers(np.unique([np.min(table), np.max(table)]), " to ")


def _ratio(ratio: Numbers | None) -> str:
    if ratio is None:
        return "in equal shares"
    if np.ndim(ratio) > 1:
        return "in a ratio set for each stratum"
    return f"in the ratio {_numbers(ratio, ':')}"


def _scope(by: str | Sequence[str | int]) -> str:
    if isinstance(by, str):
        return _SCOPES[by]
    return f"stratified by {' and '.join(map(str, by))}" if by else _SCOPES["trial"]


def _floor(floor: Numbers) -> str:
    return f"its stratum's floor ({_span(floor)})" if np.ndim(floor) == 2 else _numbers(floor)


def _estimator(estimator: object) -> str:
    """Our own estimators describe themselves in a whole sentence, or in none."""
    words = _words(estimator)
    return words if words[-1:] in "." else f"Estimates come from {words}."


def _part_or_numbers(value: Numbers) -> str:
    return _words(value) if callable(value) or dataclasses.is_dataclass(value) else _numbers(value)


# The fields that need more than `_part_or_numbers`, by name.
_FORMATS: dict[str, Callable[..., str]] = {
    "ratio": _ratio,
    "by": _scope,
    "burn_in_scope": _scope,
    "burn_in": str,
    "cohort": str,
    "floor": _floor,
    "estimator": _estimator,
    "information": lambda criterion: f"precision (criterion {name_of(criterion)})",
    "sizes": lambda sizes: _numbers(sizes, " or "),
    "constraints": lambda constraints: " and ".join(map(_words, constraints)),
}


@dataclasses.dataclass
class _Fields:
    """A part's attributes, each put into words when a template asks for it."""

    part: object

    def __getitem__(self, name: str) -> str:
        in_words: Callable[..., str] = _FORMATS.get(name, _part_or_numbers)
        return in_words(getattr(self.part, name))


def _words(part: object) -> str:
    """Describe an instance of a class, a function, or a function with some arguments bound."""
    part = unwrapped(part) if callable(part) else part
    function = getattr(part, "func", part if inspect.isfunction(part) else None)
    template = getattr(function or part, "_description", None)
    if template is None or not is_ours(function or type(part)):
        return f"the study's own {getattr(function or type(part), '__name__', 'function')}"
    bound = SimpleNamespace(**getattr(part, "keywords", {}))
    return template.format_map(_Fields(bound if function else part))


def _covariates_used(design: Procedure, trial: Scenario) -> list[str]:
    """A sentence, unless it goes without saying that the design sees every covariate."""
    names = design._covariate_names(trial.params.layout)
    if names is None or not (trial.continuous or names != trial.covariate_names):
        return []
    return [f"It uses {listed(names)}." if names else "It uses no covariate."]


def design_in_words(design: Procedure, trial: Scenario | None = None) -> str:
    first, fields = _words(design), _Fields(design)
    further = [template.format_map(fields) for template in design._further_descriptions]
    if trial is not None:
        further += _covariates_used(design, trial)
    return " ".join([first if first.endswith(".") else f"It is {first}.", *filter(None, further)])


def conduct_in_words(scenario: Scenario, is_null: bool) -> str:
    """How a scenario's trials run. `is_null` says whether the tests' null is true in it."""
    truth, report, sentences = scenario.truth, report_for(scenario), []
    if is_null:
        why = report.null_in_words(truth.params) if scenario.is_null else "The test's null is true"
        sentences.append(f"{why}, so a rejection is a type I error.")
    if truth.pool is not None:
        sentences.append("Patients are drawn, with replacement, from a table.")
    sentences += report.timing_in_words(truth)
    if truth.lag is not None and truth.accrual is not None:
        rate = "" if truth.schedule is None else " at the last rate"
        sentences.append(
            f"A response takes {truth.lag / truth.accrual:.3g} units of time on average "
            f"({truth.lag_distribution}), while "
            f"{truth.lag:,.{int(truth.lag < 10)}f} more patients enrol{rate}."
        )
    if truth.missing is not None:
        sentences.append(f"A share of {_span(truth.missing)} of the responses never arrives.")
    if truth.drift is not None:
        sentences.append(f"Means drift by {_span(truth.drift)} from the first patient to the last.")
    if truth.recruitment is not None:
        sentences.append("Who is recruited depends on the data so far.")
    return " ".join(sentences)
