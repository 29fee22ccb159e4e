"""Compare a real trial's patients with its plan, to find the counts that choose its tests.

A simulated trial and its exported table must get the same test, and a calibrated critical value
belongs to one test. So the plan is kept unless the patients differ from it far beyond chance.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcara.hints import Bools, Floats, Ints
from jaxcara.inference.expected_counts import FEWEST_IN_A_CELL, FULL_CELL, ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.arms import as_shares
from jaxcara.model.parameters import Layout
from jaxcara.model.truth import Truth

# A trial that follows its plan departs from it so far about once in a million times.
_BEYOND_CHANCE = 1e-6
_TINY = 1e-300


class Enrolment(NamedTuple):
    """Each patient's stratum and arm, and whether the response is known, in order of enrolment."""

    strata: Ints
    arms: Ints
    is_known: Bools

    def table(self, layout: Layout, which: slice | Bools = slice(None)) -> Floats:
        """Count some of the patients, `[strata, arms]`."""
        counts = np.zeros(layout.shape)
        np.add.at(counts, (self.strata[which], self.arms[which]), 1)
        return counts


class Comparison(NamedTuple):
    """The counts to use, those of the nearest plan, and how the trial departs from that plan."""

    expected_counts: ExpectedCounts
    plan: ExpectedCounts
    departures: tuple[str, ...]


def _is_beyond_chance(counts: Floats, totals: float | Floats, chances: Floats) -> bool:
    """Whether some count is in the far tail of its binomial, with Bonferroni's allowance."""
    from scipy.special import bdtr, bdtrc

    trials = np.asarray(totals, int)
    tails = np.minimum(bdtr(counts, trials, chances), bdtrc(counts - 1, trials, chances))
    return bool(2 * tails.size * tails.min() < _BEYOND_CHANCE)


def _missing(plan: Truth) -> Floats:
    return np.zeros(plan.params.layout.shape) if plan.missing is None else plan.missing


def compared_with_plans(
    counts_under: Callable[[Truth], ExpectedCounts],
    plans: Sequence[Truth],
    enrolment: Enrolment,
    first_look: int | None,
    keeps_ratio: bool,
) -> Comparison:
    """Take the likeliest plan, and replace those of its parts that the patients rule out.

    With a `first_look`, only the patients enrolled before it count, so that later patients cannot
    change the test of a look that has been held. `keeps_ratio` says that the arms' totals vary no
    more than under complete randomization.
    """
    layout = plans[0].params.layout
    assigned, known = enrolment.table(layout), enrolment.table(layout, enrolment.is_known)
    lost, sizes = assigned - known, enrolment.table(layout, slice(first_look)).sum(1)

    def log_likelihood(plan: Truth) -> float:
        of_strata = sizes @ np.log(plan.params.prevalence + _TINY)
        if first_look is not None:
            return float(of_strata)
        chances = _missing(plan)
        of_losses = lost * np.log(chances + _TINY) + known * np.log1p(-chances)
        return float(of_strata + of_losses.sum())

    plan = max(plans, key=log_likelihood)
    expected = planned = counts_under(plan)
    departures = []
    # Recruitment that follows the data has no prevalences to depart from.
    prevalence = np.asarray(plan.params.prevalence)
    if plan.recruitment is None and _is_beyond_chance(sizes, sizes.sum(), prevalence):
        expected = expected._replace(prevalence=sizes / sizes.sum())
        departures.append("the strata's sizes")
    by_arm = assigned.sum(0)
    expected_loss = (assigned * _missing(plan)).sum(0) / by_arm.clip(1)
    if _is_beyond_chance(lost.sum(0), by_arm, expected_loss):
        expected = expected._replace(answering=1 - float((lost.sum(0) / by_arm.clip(1)).max()))
        departures.append("the numbers of missing responses")
    shares = expected.shares if keeps_ratio and expected.has_one_ratio else None
    if shares is not None and _is_beyond_chance(by_arm, by_arm.sum(), shares[0]):
        expected = expected._replace(shares=as_shares(by_arm.clip(1)[None]))
        departures.append("the arms' sizes")
    return Comparison(expected._replace(counts=known), planned, tuple(departures))


def counts_for_analysis(analysis: Method, found: Comparison) -> ExpectedCounts:
    """Return the counts that choose the test. A critical value keeps the plan's test."""
    if analysis.critical_value is None:
        return found.expected_counts
    return found.plan._replace(counts=found.expected_counts.counts)


def notes_on_choice(used: Method, planned: Method, found: Comparison) -> list[str]:
    """Say if the test is not the plan's, and if the trial's cells are too small for it."""
    notes = []
    if used._form_in_words != planned._form_in_words:
        notes.append(
            f"The plan would take the {planned._form_in_words}, but "
            f"{' and '.join(found.departures)} are far from the plan's. The {used._form_in_words} "
            "suits this trial, and is used. To keep another, name it as the analysis."
        )
    expected_counts = found.expected_counts.over(used.covariates)
    if not used.is_large_sample or expected_counts.counts is None:
        return notes
    by_arm = expected_counts.counts.sum(0)
    smallest_arm = min(by_arm[by_arm > 0], default=0)
    if expected_counts.smallest_cell < FEWEST_IN_A_CELL:
        shortage = f"a cell has only {expected_counts.smallest_cell:.0f}"
    elif smallest_arm < FULL_CELL:
        shortage = f"an arm has only {smallest_arm:.0f}"
    else:
        return notes
    note = f"The {used.title} test is a large-sample one, but {shortage} responses."
    if used.has_sharp_null(expected_counts.layout):
        note += " Prefer the re-randomization test."
    return [*notes, note]
