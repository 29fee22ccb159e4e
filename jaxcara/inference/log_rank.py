"""The log-rank test and Cox's hazard ratio, overall and within strata."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.inference.cells import divided
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.results import Contrasts
from jaxcara.inference.risk_sets import RiskSets, cox, cox_terms, log_rank_terms, risk_sets
from jaxcara.inference.subgroups import ChiSquare, Subgroups, allows_stratum_tests, tested_strata
from jaxcara.model.data import TrialData
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import overrides


def _fitted(data: TrialData, test: Method) -> tuple[RiskSets, tuple[Array, Array]]:
    """Return the risk sets in the test's strata, and Cox's estimates with their covariance."""
    if data.follow_up is None:
        raise InputError("the log-rank test needs survival times, with each patient's follow_up.")
    follow_up, kept = data.follow_up, test.positions(data.layout)

    def fit() -> tuple[RiskSets, tuple[Array, Array]]:
        sets = risk_sets(follow_up, data.layout, kept)
        return sets, cox(sets)

    return data.once(kept, fit)


def _wald(estimate: Array, covariance: Array, null: Array | float) -> Contrasts:
    return Contrasts(estimate, estimate - null, covariance, 0.0, jnp.full(len(estimate), jnp.inf))


class LogRank(Method):
    """The log-rank test, within the strata of `adjust`, with Cox's log hazard ratios as estimates.

    Each event adds observed less expected, and the hypergeometric variance, with the factor
    (n - d) / (n - 1) for ties. An arm's own comparison takes only its patients and the reference's.
    An arm that is never at risk at an event is left out, and takes a degree of freedom with it.
    Cox's model has a baseline for each stratum, and Efron's rule for ties. Its Wald interval is
    the one reported, and decides a `margin`: the hazard ratio at which an arm is too much worse.
    It is the default for survival times. `Automatic` gives the other arguments.

    Example:
        >>> scenario = jc.Scenario.survival(12, hazard_ratio=1, accrual=50, events=460)
        >>> design, test = jc.procedures.Complete(), jc.analyses.LogRank(margin=1.3)
        >>> round(jc.power(design, scenario, patients=900, alpha=0.025, analysis=test), 2)
        0.8
    """

    name = "log-rank"
    title = "log-rank"
    takes_complete = False
    takes_censored = True

    @property
    def has_events_formula(self) -> bool:
        return not overrides(self, but=("name", "title"))

    @property
    def _description(self) -> str:
        return f"{self.title} test" if self.margin is None else "Wald test in Cox's model"

    def widest(self, layout: Layout) -> float:
        return math.inf

    def _left_out(self, data: TrialData) -> Array:
        cells = self.cells(data)
        return jnp.where((cells.assigned > 0).sum(1, keepdims=True) < 2, cells.sizes, 0).sum()

    def arms_left_out(self, data: TrialData) -> Array:
        """Mark the arms that are never at risk with another arm at an informative event."""
        sets = _fitted(data, self)[0]
        is_at_risk, has_survivor = sets.at_risk > 0, sets.at_risk.sum(0) > sets.tied.sum(0)
        is_informative = (sets.own.sum(0) > 0) & (is_at_risk.sum(0) > 1) & has_survivor
        return ~(is_at_risk & is_informative).any(1)

    def together(self, data: TrialData) -> Contrasts:
        sets, (estimate, _) = _fitted(data, self)
        score, covariance = (terms.sum(-1) for terms in log_rank_terms(sets))
        return Contrasts(estimate, score, covariance, self._left_out(data))

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        sets, fit = _fitted(data, self)
        found = _wald(*fit, 0 if null is None else null)._replace(left_out=self._left_out(data))
        if null is not None:
            return found
        sums = []
        for pair in map(sets.pair, range(data.layout.arms - 1)):
            score, variance = log_rank_terms(pair)
            # The reference's events give the part of the variance that the pairs share.
            shared = variance * divided(pair.at_risk[0], pair.at_risk.sum(0))
            sums.append([score.sum(), variance.sum(), shared.sum()])
        score, variance, shared = jnp.array(sums).T
        common = divided(jnp.sqrt(shared), variance)
        covariance = jnp.where(jnp.eye(len(score)), divided(1, variance), jnp.outer(common, common))
        return found._replace(gap=divided(score, variance), covariance=covariance)


def _by_stratum(sets: RiskSets, terms: tuple[Array, Array], strata: int) -> tuple[Array, Array]:
    """Each stratum's chi-square, and its degrees of freedom."""
    score, covariance = (
        jax.ops.segment_sum(jnp.moveaxis(part, -1, 0), sets.stratum, strata)
        if strata > 1
        else part.sum(-1)[None]
        for part in terms
    )
    precision, pivots = jax.vmap(inverse)(covariance)
    return jnp.einsum("si,sij,sj->s", score, precision, score), (pivots > 1e-12).sum(1)


class SurvivalSubgroups(Subgroups):
    """The log-rank test in each stratum, and Cox's score test of a ratio that differs by them."""

    @staticmethod
    def of(expected_counts: ExpectedCounts) -> Subgroups:
        # With five patients in a cell, the interaction test has a level of up to 0.11.
        is_made = bool(expected_counts.layout.strata > 1 and expected_counts.has_no_small_cell)
        return SurvivalSubgroups(
            LogRank(),
            allows_stratum_tests(expected_counts),
            is_made,
            "cell",
            tested_strata(expected_counts),
        )

    def contrasts(self, data: TrialData, strata: Array, null: Array) -> Contrasts:
        sets = _fitted(data, self.within)[0]

        def one(own: tuple[Array, Array]) -> Contrasts:
            return _wald(*cox(sets._replace(own=sets.own * (sets.stratum == own[0]))), own[1])

        return jax.lax.map(one, (strata, null))

    def in_strata(self, data: TrialData) -> ChiSquare:
        sets, layout = _fitted(data, self.within)[0], data.layout
        statistic, count = _by_stratum(sets, log_rank_terms(sets), layout.strata)
        statistic, ones = jnp.where(count > 0, statistic, jnp.nan), jnp.ones(len(count))
        return ChiSquare(statistic, count, jnp.inf * ones, ones).only(self.tested)

    def interaction(self, data: TrialData) -> ChiSquare:
        (sets, (estimate, _)), layout = _fitted(data, self.within), data.layout
        # An arm that has no finite hazard ratio is left out, as it is from Cox's fit.
        is_fitted = jnp.isfinite(estimate)
        terms = cox_terms(sets.among(jnp.append(is_fitted, True)), jnp.nan_to_num(estimate))
        statistics, counts = _by_stratum(sets, terms, layout.strata)
        count = counts.sum() - is_fitted.sum()
        return ChiSquare(jnp.where(count > 0, statistics.sum(), jnp.nan), count.clip(0))
