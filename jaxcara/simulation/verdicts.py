"""The tests of finished trials, and the errors of their estimates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcara.adjusted.many_trials import AdjustedErrors
from jaxcara.engine.compiled_analysis import CompiledAnalysis
from jaxcara.hints import Floats, Ints, Values
from jaxcara.inference.method import Method
from jaxcara.inference.results import Conclusion
from jaxcara.inference.subgroups import ChiSquare, Subgroups
from jaxcara.model.data import TrialData
from jaxcara.model.truth import Truth
from jaxcara.simulation.by_patient import PatientTally, PatientTotals
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.stacks import Stack

if TYPE_CHECKING:
    from jaxcara.simulation.results import Simulation


class Outcome(NamedTuple):
    """One test's outcome in each trial. All of it is NaN if the test is withheld."""

    statistic: ArrayLike
    rejects: ArrayLike
    left_out: ArrayLike = np.nan


class Verdicts(NamedTuple):
    """What the analyses find in each trial.

    Attributes:
        main: The trial's own test.
        score: The score test that is reported beside it.
        stratum: The test within each stratum.
        interaction: The test of an interaction between arm and stratum.
        error: Each arm's estimated effect, less the true effect.
        covers: Whether its interval holds the true effect.
        z: Each arm's own statistic, which is positive in the better direction.
        fallbacks: Whether the trial's test took each of its fallbacks.
        patients: With continuous covariates, the sums over the patients' own rows.
        adjusted: If they were asked for, `error` and `covers` of the adjusted estimates.
    """

    main: Conclusion
    score: Conclusion | Outcome
    stratum: Outcome
    interaction: Outcome
    error: Floats
    covers: ArrayLike
    z: Floats
    fallbacks: Sequence[Values] = ()
    patients: PatientTotals | None = None
    adjusted: AdjustedErrors | None = None


def _findings(
    data: TrialData,
    analysis: Method,
    score: Method,
    subgroups: Subgroups,
    effects: Array,
    prevalence: Array | None,
    tally: PatientTally | None,
) -> dict[str, object]:
    data = data.for_analyses()
    own, sizes = analysis.own_weights(data), data.assigned.sum(1)
    if prevalence is None:
        prevalence = sizes / sizes.sum() if own is None else own
    overall = prevalence @ effects
    return {
        "main": analysis.evidence(data),
        "score": score.evidence(data),
        "stratum": subgroups.in_strata(data) if subgroups.has_stratum_tests else None,
        "interaction": subgroups.interaction(data) if subgroups.has_interaction else None,
        "effect": overall,
        "has_no_true_effect": jnp.isnan(effects[0]),
        "fallbacks": analysis._fallbacks(data),
        "patients": None if tally is None else tally(data),
        "at_truth": analysis.against(data, overall if own is None else own @ data.in_rows(effects)),
    }


def _withheld(*shape: int) -> Outcome:
    return Outcome(*np.broadcast_to(np.nan, (3, *shape)))


def _subgroup_test(test: ChiSquare | None, alpha: float, *shape: int) -> Outcome:
    return Outcome(test.statistic, test.rejects(alpha)) if test else _withheld(*shape)


def _settings(spec: TrialSpec, truth: Truth) -> tuple[object, ...]:
    """The arguments of `_findings` after the data."""
    # If recruitment follows the data, there is no population but the trial's own.
    prevalence = truth.params.prevalence if truth.recruitment is None else None
    counts, tally = spec.expected_counts, None
    if spec.layout.continuous:
        shares = counts.shares[0] if counts.shares is not None and counts.has_one_ratio else None
        tally = PatientTally.of(truth, shares)
    effects = spec.analysis._true_effects(truth)
    return spec.analysis, spec.score, spec.subgroups, effects, prevalence, tally


class Analyses:
    """Every test of a trial. Building this compiles them, and calling it gives `Verdicts`.

    If the trials have other `truths` than the spec's, a call says `which` of those each one has.
    """

    def __init__(self, spec: TrialSpec, lists_strata: bool, truths: Sequence[Truth] = ()) -> None:
        stack = Stack([_settings(spec, each) for each in truths or [spec.truth]])
        self._findings = CompiledAnalysis(
            _findings,
            spec.truth.params,
            spec.patients,
            *stack.first,
            lists_strata=lists_strata,
            keeps_rows=spec.keeps_rows,
            stack=stack,
        )

    def __call__(self, spec: TrialSpec, data: TrialData, which: Ints | None = None) -> Verdicts:
        """`spec` is the one that it was built for, or differs from that in its critical value."""
        analysis, alpha, count = spec.analysis, spec.alpha, len(data.assigned)
        found = self._findings(data, which)
        main = analysis.judge(found["main"], alpha, only_decides=True)
        score: Conclusion | Outcome = _withheld(count)
        in_strata = None
        if spec.why_no_secondary_tests is None:
            score = spec.score.judge(found["score"], alpha, only_decides=True)
            in_strata = found["stratum"]
        covers = np.isfinite(found["at_truth"].z) & ~analysis.excludes(found["at_truth"], alpha)
        return Verdicts(
            main,
            score,
            _subgroup_test(in_strata, alpha, count, data.layout.strata),
            _subgroup_test(found["interaction"], alpha, count),
            main.estimate - found["effect"],
            np.where(found["has_no_true_effect"], np.nan, covers),
            np.asarray(found["main"].z),
            found["fallbacks"],
            found["patients"],
        )


def has_own_score_test(result: "Simulation") -> bool:
    """False if the score test is the trial's own test, or gives the same results."""
    pairs = [(result[name], result[f"score_{name}"]) for name in ("statistic", "rejection")]
    return not all(np.isclose(one.mean, other.mean, rtol=1e-10, atol=0) for one, other in pairs)
