"""What a simulation warns of."""

from collections.abc import Iterator

import numpy as np

from jaxcara.inference.hypotheses import has_no_interaction, null_strata
from jaxcara.model.scenario import some_strata
from jaxcara.monitoring.look import is_adjusted
from jaxcara.simulation.balance import has_many_strata
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.verdicts import has_own_score_test
from jaxcara.spec.trial_spec import TrialSpec

_NOTABLE_SHARE_LEFT_OUT = 0.01
_NOTABLE_LOSS_OF_POWER = 0.02
# An exact result sees what would hardly ever happen.
_NOTABLE_CHANCE = 1e-4
_SECONDARY = "This is a secondary test, which does not decide the trial."


def look_notes(spec: TrialSpec) -> Iterator[str]:
    """Warnings of looks that come too early or too late to do what the user may expect."""
    design, truth, patients = spec.design, spec.truth, spec.patients
    if design.monitoring is None or not spec.layout.response_model.has_fixed_information:
        return
    looks, opening = design.monitoring.looks, design.opening(spec.layout)
    answering = 1 if truth.missing is None else 1 - truth.params.prevalence @ truth.missing.mean(1)
    enrolled = looks / max(answering, 1e-9) + (0 if truth.lag is None else truth.lag)
    if enrolled[0] < opening:
        yield (
            f"The first look, at {looks[0]:,.0f} responses, comes before the burn-in of "
            f"{opening:,} patients ends. It is held all the same, and a dropped arm loses its "
            "remaining places in the burn-in."
        )
    if truth.missing is None and enrolled[-1] < patients and truth.lag is None:
        yield f"No trial reaches {patients:,} patients: the look at {looks[-1]:,.0f} ends it."
    if len(late := looks[:-1][enrolled[:-1] >= patients]):
        yield (
            f"The look at {late[0]:,.0f} responses is expected after the last patient has "
            "enrolled, if at all. Stopping at or after that look does not reduce the sample size."
        )


def failure_notes(result: Simulation, spec: TrialSpec) -> Iterator[str]:
    """Warnings of trials that did not go as planned. None of them reads the truth's means."""
    if result.unconverged > _NOTABLE_CHANCE**2:
        count = f"{result.unconverged:,} solves, in {result.trials * result.patients:,} patients,"
        count = f"On average {result.unconverged:.2g} solves in a trial" if result.exact else count
        yield (
            f"{count} did not converge to a finite, feasible target. Those patients were steered "
            "toward equal allocation. Check that the target is finite, smooth and feasible at "
            "early estimates too, or raise burn_in."
        )
    if result.undefined > _NOTABLE_CHANCE:
        count = f"{result.undefined:,} of {result.trials:,}"
        count = f"a share of {result.undefined:.2g} of the" if result.exact else count
        counted = "" if spec.monitor else " They count as not rejecting."
        yield (
            f"The test statistic is undefined in {count} trials: the arms could not be compared, "
            f"or no response varied.{counted}"
        )
    if result.monitoring is not None:
        yield from result.monitoring.simulation_cautions(result.analysis, spec.layout.arms)
    yield from _fallbacks(result)
    yield from spec.adjustment_notes
    yield from _follow_up(result)


def cautions(result: Simulation, spec: TrialSpec) -> Iterator[str]:
    """Warnings of what the results show."""
    yield from failure_notes(result, spec)
    yield from _inflation(result, spec)
    yield from _waste(result, spec)
    yield from _poor_coverage(result)
    is_empty = result["allocation"].trials[:, 0] < result.trials
    # Among many strata that is expected, and tables show the margins in their place.
    if is_empty.any() and not result.exact and not has_many_strata(spec.layout):
        yield (
            f"{is_empty.sum():,} of the strata had no patient in some trials, the first being "
            f"{result.scenario.strata[is_empty.argmax()]!r}. A stratum's shares are averaged over "
            "the trials in which it had patients."
        )


def _poor_coverage(result: Simulation) -> Iterator[str]:
    if "adjusted_coverage" not in result.measures:
        return
    found, level = result["adjusted_coverage"], 1 - 2 * result.alpha / (result.analysis.sides or 2)
    # An interval may miss a fifth more often than it should, as 94% is taken to pass for 95%.
    is_poor = found.mean + found.error < 1 - 1.2 * (1 - level)
    for arm in np.flatnonzero(is_poor):
        yield (
            f"The adjusted {100 * level:g}% interval of {result.scenario.arms[arm]!r} covers the "
            f"effect in only {found.mean[arm]:.1%} of the trials. That happens where an arm is "
            "left with few responses or events, or where the responses do not follow the model."
        )


def _fallbacks(result: Simulation) -> Iterator[str]:
    if "analysis_fallback" not in result.measures:
        return
    shares = np.asarray(result["analysis_fallback"].mean)
    for share, words in zip(shares, result.analysis._fallback_words, strict=True):
        if share > _NOTABLE_CHANCE:
            yield f"In {100 * share:.3g}% of the trials, {words}."


def _follow_up(result: Simulation) -> Iterator[str]:
    if "short_of_events" not in result.measures:
        return
    events, duration = result.scenario.truth.planned_events, result.scenario.truth.planned_duration
    if short := round(result["short_of_events"].mean * result.trials):
        when = "the last patient has left" if duration is None else "the duration is over"
        yield (
            f"{short:,} of {result.trials:,} trials never reach {events:,} events. They "
            f"are analysed when {when}, with the events that they have."
        )
    if result.monitoring is None and result.enrolled_mean < 0.99 * result.patients:
        yield (
            f"The trial ends before all {result.patients:,} patients have enrolled: it has "
            f"{result.enrolled_mean:,.1f} on average."
        )
    if lacking := result.trials - int(np.min(result["effect"].trials)):
        yield (
            f"In {lacking:,} of {result.trials:,} trials a hazard ratio has no finite estimate, "
            "as when an arm has no event. They are left out of its bias, and their intervals "
            "count as not covering it."
        )


def _remedy(result: Simulation) -> str:
    """Advice on how to hold the level, which this design and analysis can follow."""
    analysis, layout = result.analysis, result.scenario.params.layout
    if result.monitoring is not None:
        advice = "Make the monitor's bounds stricter"
        if result.monitoring.advises_calibration:
            advice = "Run calibrate, and give the monitor the bounds that it finds"
    elif analysis.comparisons == "holm" and layout.arms > 2:
        advice = (
            'Set comparisons = "dunnett", run calibrate, and give the analysis the critical_value '
            "that it finds"
        )
    else:
        advice = "Run calibrate, and give the analysis the critical_value that it finds"
    # Re-randomization tests only the null in which no arm differs from another.
    if result.is_null and analysis.has_sharp_null(layout):
        return f"{advice}, or decide by the re-randomization test of analyze."
    return f"{advice}."


def _inflation(result: Simulation, spec: TrialSpec) -> Iterator[str]:
    def above(name: str, index: int | tuple[()] = ()) -> str:
        rate, error = (np.asarray(part)[index] for part in (result[name].mean, result[name].error))
        noise = "" if result.exact else f" (standard error {error:.4f})"
        return f"{rate:.4f}{noise}, above the level of {result.alpha:g}"

    def is_high(name: str) -> bool:
        return name in result.measures and bool(result.exceeds_level(result[name].mean))

    truth = result.scenario.truth
    if result.is_inflated:
        error = "type I error" if result.is_null else "family-wise error"
        rate = above("rejection" if result.is_null else "familywise_error")
        yield f"The {error} is {rate}. {_remedy(result)}"
    if result.is_null and has_own_score_test(result) and is_high("score_rejection"):
        yield f"The score test's type I error is {above('score_rejection')}. {_SECONDARY}"
    if has_no_interaction(truth) and is_high("interaction_rejection"):
        rate = above("interaction_rejection")
        yield f"The interaction test's type I error is {rate}. {_SECONDARY}"
    is_null = null_strata(truth)
    rates = np.where(is_null, np.nan_to_num(result["stratum_rejection"].mean), 0)
    is_inflated = np.asarray(result.exceeds_level(rates, tests=max(is_null.sum(), 1)))
    if len(rates) > 1 and is_inflated.any():
        yield (
            f"The test within {some_strata(result.scenario, is_inflated)} has a type I error of up "
            f"to {above('stratum_rejection', int(rates.argmax()))}. {_SECONDARY}"
        )


def _waste(result: Simulation, spec: TrialSpec) -> Iterator[str]:
    left_out, title = float(result["left_out"].mean), spec.analysis.title
    events = result.measures.get("events")
    size = events.mean if events else result.patients
    whole = f"{size:,.0f} {'events' if events else 'patients'}"
    # With no strata the advice could not be followed. The count is still among the measures.
    has_strata = is_adjusted(spec.analysis, spec.layout)
    if has_strata and left_out > _NOTABLE_SHARE_LEFT_OUT * size:
        yield (
            f"The {title} test leaves out {left_out:,.1f} of the {whole} on "
            "average: their strata lack an arm. With fewer covariates in adjust "
            f"{'or fewer periods ' * spec.analysis._adjusts_for_time}it keeps more."
        )
    # Under a design that follows the responses, two tests' levels can differ as much.
    is_comparable = spec.is_automatic and spec.expected_counts.shares is not None
    is_comparable &= spec.analysis.critical_value is None and result.power is not None
    other = result["score_rejection"]
    if is_comparable and other.mean - result.rejection_rate > max(
        _NOTABLE_LOSS_OF_POWER, 2 * other.error
    ):
        yield (
            f"The {title} test's rejection rate, {result.rejection_rate:.3f}, is below the score "
            f"test's, {other.mean:.3f}, which takes the variance under the null. Check that test's "
            'level in a null scenario before you set test = "score".'
        )
