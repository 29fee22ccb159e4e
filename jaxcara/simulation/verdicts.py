"""The tests of finished trials, and the errors of their estimates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcara.engine.compiled_analysis import CompiledAnalysis
from jaxcara.hints import Floats, Values
from jaxcara.inference.method import Method
from jaxcara.inference.results import Conclusion
from jaxcara.inference.subgroups import ChiSquare, Subgroups
from jaxcara.model.data import TrialData
from jaxcara.simulation.by_patient import PatientTally, PatientTotals
from jaxcara.spec.trial_spec import TrialSpec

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
        "fallbacks": analysis._fallbacks(data),
        "patients": None if tally is None else tally(data),
        "at_truth": analysis.against(data, overall if own is None else own @ data.in_rows(effects)),
    }


def _withheld(*shape: int) -> Outcome:
    return Outcome(*np.broadcast_to(np.nan, (3, *shape)))


class Analyses:
    """Every test of a trial. Building this compiles them, and calling it gives `Verdicts`."""

    def __init__(self, spec: TrialSpec, lists_strata: bool) -> None:
        self._spec, truth = spec, spec.truth
        params, self._effects = truth.params, spec.analysis._true_effects(truth)
        # If recruitment follows the data, there is no population but the trial's own.
        prevalence = params.prevalence if truth.recruitment is None else None
        counts, tally = spec.expected_counts, None
        if params.layout.continuous:
            shares = (
                counts.shares[0] if counts.shares is not None and counts.has_one_ratio else None
            )
            tally = PatientTally.of(truth, shares)
        self._findings = CompiledAnalysis(
            _findings,
            params,
            spec.patients,
            spec.analysis,
            spec.score,
            spec.subgroups,
            self._effects,
            prevalence,
            tally,
            lists_strata=lists_strata,
            keeps_rows=spec.keeps_rows,
        )

    def _subgroup_test(self, test: ChiSquare | None, *shape: int) -> Outcome:
        return (
            Outcome(test.statistic, test.rejects(self._spec.alpha)) if test else _withheld(*shape)
        )

    def __call__(self, data: TrialData) -> Verdicts:
        analysis, alpha, count = self._spec.analysis, self._spec.alpha, len(data.assigned)
        found = self._findings(data)
        main = analysis.judge(found["main"], alpha, only_decides=True)
        score: Conclusion | Outcome = _withheld(count)
        in_strata = None
        if self._spec.why_no_secondary_tests is None:
            score = self._spec.score.judge(found["score"], alpha, only_decides=True)
            in_strata = found["stratum"]
        covers = np.isfinite(found["at_truth"].z) & ~analysis.excludes(found["at_truth"], alpha)
        return Verdicts(
            main,
            score,
            self._subgroup_test(in_strata, count, data.layout.strata),
            self._subgroup_test(found["interaction"], count),
            main.estimate - found["effect"],
            np.where(np.isnan(self._effects[0]), np.nan, covers),
            np.asarray(found["main"].z),
            found["fallbacks"],
            found["patients"],
        )


def has_own_score_test(result: "Simulation") -> bool:
    """False if the score test is the trial's own test, or gives the same results."""
    pairs = [(result[name], result[f"score_{name}"]) for name in ("statistic", "rejection")]
    return not all(np.isclose(one.mean, other.mean, rtol=1e-10, atol=0) for one, other in pairs)
