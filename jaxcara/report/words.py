"""Designs and scenarios in plain words."""

import dataclasses
import inspect
from typing import Any

import numpy as np

from jaxcara.model.scenario import Scenario
from jaxcara.procedures import Adaptive, Procedure, Thompson
from jaxcara.procedures.adaptive import Estimating
from jaxcara.report.survival import accrual_in_words, course_in_words
from jaxcara.targets.information import name_of
from jaxcara.targets.target import ClosedForm, Optimal
from jaxcara.tracing.pytrees import unwrapped

# By class or function name. A field in braces is put into words in its turn.
_PHRASES = {
    "Complete": "Complete randomization: each patient's arm is drawn by chance alone, {ratio}.",
    "PermutedBlock": "Permuted blocks of {size} patients {by}, {ratio}.",
    "Efron": "Efron's coin: the arm that is behind {by} is favoured with probability {p}, {ratio}.",
    "PocockSimon": (
        "Minimization: the arm that best balances the patient's covariates is favoured with "
        "probability {p}, {ratio}."
    ),
    "Atkinson": (
        "Atkinson's coin: each arm is favoured by how much it would add to the precision of the "
        "comparison, allowing for the covariates."
    ),
    "Robust": (
        "Wiens's robust coin: each arm is favoured by its variance, by its gain in precision, and "
        "by how little bias it would leave if the model is wrong."
    ),
    "ModifiedAtkinson": (
        "Atkinson's coin, modified so that an arm with more variable responses gets more patients."
    ),
    "PlayTheWinner": (
        "The randomized play-the-winner urn {by}: a success makes its arm likelier, and a failure "
        "the others."
    ),
    "DropTheLoser": "The drop-the-loser urn {by}: a failure makes its arm less likely.",
    "BiasedCoin": (
        "A biased coin. Before each patient the responses so far give an estimate of the target: "
        "{target}. The patient is steered toward it by {rule}."
    ),
    "ZhangHu": (
        "Zhang and Hu's coin. Before each patient the responses so far give an estimate of the "
        "target: {target}. The shares {by} are steered toward its running mean, with strength "
        "{gamma}."
    ),
    "Urn": (
        "A functional urn: each stratum has an urn, from which arms are drawn, and every response "
        "updates all the urns. The balls added follow {replacement}."
    ),
    "Thompson": (
        "Bayesian allocation {by}: each arm is favoured by its probability of being the best, "
        "raised to the power {tempering}."
    ),
    "Growing": "of Thall and Wathen, which grows from 0 to a half",
    "_chances": "shares that follow the probability of being the best, to the power {tempering}",
    "replacements.PlayTheWinner": "the play-the-winner rule",
    "Probit": "how far the response is from a reference value",
    "Compound": (
        "the best compromise between the patients' benefit and {information}, with {weight}"
    ),
    "CompoundLoss": (
        "the best compromise between the loss to patients and the loss of {information}, with "
        "{weight}"
    ),
    "CompoundRatio": (
        "the best compromise between expected failures and {information}, with {weight}"
    ),
    "Constrained": (
        "the most benefit to patients that keeps an efficiency of {efficiency} in {information}"
    ),
    "Cost": "the least cost and harm for a given precision, with a weight of {ethics} on harm",
    "Priced": "Neyman's allocation, which needs the fewest patients for a given precision",
    "_Failures": "the fewest failures for a given precision (RSIHR)",
    "_Hazard": "the least total hazard for a given precision",
    "_MeanResponse": "the best total response for a given precision (Zhang and Rosenberger)",
    "LimitingMse": "the least mean squared error under a stated error in the model",
    "Averaged": "a fixed allocation that is best on average over several scenarios, by {criterion}",
    "WorstCase": "a fixed allocation that is best in the worst of some scenarios, by {criterion}",
    "Worst": "the least value of the largest of {terms}",
    "Inefficiency": "the most {information}",
    "ScoreVariance": "the most power for the score test (the mirror image of Neyman's allocation)",
    "ScoreFailures": "the fewest failures for a given power of the score test",
    "Budget": "a mean cost of at most {per_patient} for a patient",
    "LeastPower": "a large-sample power of at least {power}",
    "Fairness": "a gap of at most {gap} between the strata's shares",
    "_InEach": "{criterion} in each scenario",
    "_fixed": "fixed shares, {ratio}",
    "_probit": "shares that follow the normal curve of the effect, on a scale of {scale}",
    "_inverse_failure": "shares in inverse proportion to the failure rates",
    "_constant_shares": "the shares, alike in all strata, that estimate the arms' contrasts best",
    "Fixed": "a weight of {value} on benefit",
    "_OfRisk": "a weight on benefit that grows with the size of the effects, on a scale of {scale}",
    "Plain": "drawing the arm with the target's own probabilities",
    "HuZhang": "Hu and Zhang's rule, which favours an arm the more it lags (gamma = {gamma})",
    "ReinforcedHuZhang": "Hu and Zhang's rule (gamma = {gamma}), made stronger in rare strata",
    "Erade": "the ERADE rule, which cuts the chance of an arm that is ahead to {rho} of its target",
    "ReinforcedSmooth": "a smooth rule that pushes harder in rare strata (k = {k})",
    "ReinforcedStep": (
        "a rule that favours the arm that lags, more so in rare strata (epsilon = {epsilon})"
    ),
    "rules.Atkinson": "Atkinson's rule",
    "Erf": "the error-function rule",
    "Reinforced": "a rule of the reinforced family",
    "Transformed": "a rule of the transformed family",
    "ByStratum": "a different rule in each stratum",
    "CommonEffect": "Estimates assume one effect, common to all strata.",
    "Regression": "Estimates come from a regression on the covariates.",
    "Kernel": "Estimates are smoothed over neighbouring strata, with a bandwidth of {bandwidth}.",
    "CellMeans": "",
}
_SCOPES = {"stratum": "within each stratum", "trial": "over the whole trial"}


def _numbers(value: Any, joint: str = ", ") -> str:
    return joint.join(f"{number:.{3 if abs(number) < 1000 else 12}g}" for number in np.ravel(value))


class _Fields(dict[str, Any]):
    def __getitem__(self, name: str) -> str:
        value = super().__getitem__(name)
        if name == "ratio":
            if value is None or np.ndim(value) > 1:
                return "in equal shares" if value is None else "in a ratio set for each stratum"
            return f"in the ratio {_numbers(value, ':')}"
        if name == "information":
            return f"precision (criterion {name_of(value)})"
        if name == "by":
            if isinstance(value, str):
                return _SCOPES[value]
            return f"stratified by {' and '.join(map(str, value))}" if value else _SCOPES["trial"]
        if name == "size" and hasattr(value, "sizes"):
            return f"{_numbers(value.sizes, ' or ')} (at random)"
        is_part = callable(value) or dataclasses.is_dataclass(value)
        return _words(value) if is_part else _numbers(value)


def _words(part: Any) -> str:
    if isinstance(part, Optimal | ClosedForm):
        limits = " and ".join(map(_words, getattr(part, "constraints", ())))
        aim = _words(part.criterion or getattr(part, "formula", None))
        return aim + f", subject to {limits}" * bool(limits) + _floor(part)
    part = unwrapped(part)
    function = getattr(part, "func", part if inspect.isfunction(part) else None)
    for owner in [function] if function else type(part).__mro__:
        module, name = getattr(owner, "__module__", ""), getattr(owner, "__name__", "")
        phrase = _PHRASES.get(f"{module.rpartition('.')[2]}.{name}", _PHRASES.get(name))
        if phrase is not None and module.startswith("jaxcara."):
            fields = vars(part) if dataclasses.is_dataclass(part) else getattr(part, "keywords", {})
            return phrase.format_map(_Fields(fields)) + _floor(part) * (name == "Constrained")
        if not module.startswith("jaxcara."):
            break
    return f"the study's own {getattr(function or type(part), '__name__', 'function')}"


def _floor(target: Any) -> str:
    return (
        ""
        if target.__dict__.get("floor") is None
        else f", and no share below {_least(target.floor)}"
    )


def _least(floor: Any) -> str:
    return f"its stratum's floor ({_span(floor)})" if np.ndim(floor) == 2 else _numbers(floor)


def design_in_words(design: Procedure) -> str:
    first = _words(design)
    sentences = [first if first.endswith(".") else f"It is {first}."]
    if isinstance(design, Estimating):
        own = _words(design.estimator)
        sentences.append(own if own[-1:] in "." else f"Estimates come from {own}.")
    if isinstance(design, Thompson) and design.reference_share is not None:
        sentences.append(f"The reference keeps a share of {_numbers(design.reference_share)}.")
    if isinstance(design, Adaptive):
        if design.burn_in:
            sentences.append(
                f"The first {design.burn_in} on each arm, {_SCOPES[design.burn_in_scope]}, are "
                "assigned in one permuted block."
            )
        if design.floor is not None:
            sentences.append(
                f"After any such block, no probability is below {_least(design.floor)}."
            )
        if design.cohort is not None:
            sentences.append(f"Responses are taken in after every {design.cohort} patients.")
    return " ".join(filter(None, sentences))


def _span(table: Any) -> str:
    return _numbers(np.unique([np.min(table), np.max(table)]), " to ")


def conduct_in_words(scenario: Scenario, is_null: bool) -> str:
    truth, sentences = scenario.truth, []
    if is_null:
        why = "The arms are equal" if scenario.is_null else "The test's null is true"
        variance = truth.params.variance
        if (
            scenario.is_null
            and not truth.course
            and (np.ptp(variance, axis=1) > 1e-9 * variance.max()).any()
        ):
            why = "The arms have equal means but unequal SDs"
        sentences.append(f"{why}, so a rejection is a type I error.")
    if truth.pool is not None:
        sentences.append("Patients are drawn, with replacement, from a table.")
    if truth.course is not None:
        sentences += course_in_words(truth.course, truth.pool is not None)
    if truth.schedule is not None:
        sentences.append(
            accrual_in_words(truth.schedule, truth.course.patients if truth.course else 0)
        )
    if truth.lag is None and truth.course is None:
        sentences.append("Each response is known before the next patient comes.")
    elif truth.lag is not None:
        sentences.append(
            f"A response takes {truth.lag / truth.accrual:.3g} units of time on average "
            f"({truth.lag_distribution}), while "
            f"{truth.lag:,.{int(truth.lag < 10)}f} more patients enrol"
            f"{' at the last rate' * (truth.schedule is not None)}."
        )
    if truth.missing is not None:
        sentences.append(f"A share of {_span(truth.missing)} of the responses never arrives.")
    if truth.drift is not None:
        sentences.append(f"Means drift by {_span(truth.drift)} from the first patient to the last.")
    if truth.recruitment is not None:
        sentences.append("Who is recruited depends on the data so far.")
    return " ".join(sentences)
