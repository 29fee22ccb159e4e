"""The log-rank test and Cox's hazard ratio, overall and within strata."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.inference.adjusted_log_rank import Compared
from jaxcara.inference.cells import divided
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.ordered_times import OrderedTimes
from jaxcara.inference.regressors import COLLINEAR, Terms, regressors
from jaxcara.inference.results import Contrasts
from jaxcara.inference.risk_sets import RiskSets, cox, cox_terms, crossed, log_rank_terms, risk_sets
from jaxcara.inference.subgroups import ChiSquare, Subgroups, allows_stratum_tests, tested_strata
from jaxcara.model.data import TrialData
from jaxcara.model.linear import inverse, rank_of
from jaxcara.model.parameters import Layout
from jaxcara.model.survival.censoring import FollowUp
from jaxcara.tracing.pytrees import overrides, select

TOO_FEW_TO_ADJUST = (
    "the covariates explain all of the score's variance, so the test does not adjust for the "
    "continuous ones"
)


def follow_up_of(data: TrialData) -> FollowUp:
    if data.follow_up is None:
        raise InputError("this test needs survival times, with each patient's follow_up.")
    return FollowUp(*map(jnp.asarray, data.follow_up))


def _fitted(data: TrialData, test: Method) -> tuple[RiskSets, tuple[Array, Array]]:
    """Return the risk sets in the test's strata, and Cox's estimates with their covariance."""
    follow_up, kept = follow_up_of(data), test.positions(data.layout)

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

    Continuous covariates make it the covariate-adjusted log-rank test of Ye, Shao and Yi, whose
    hazard ratio is marginal over them. That takes no margin: use `Cox`.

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
    _takes_continuous = True

    @property
    def has_events_formula(self) -> bool:
        return not (overrides(self, but=("name", "title")) or self.continuous_covariates)

    @property
    def _description(self) -> str:
        if self.continuous_covariates:
            return f"covariate-adjusted {self.title} test of the marginal hazard ratio"
        return f"{self.title} test" if self.margin is None else "Wald test in Cox's model"

    @property
    def _adjustment_words(self) -> str:
        return "allowing for" if self.continuous_covariates else "stratified by"

    def _check(self, layout: Layout) -> None:
        super()._check(layout)
        if self.margin is not None and self._split(layout)[1]:
            raise InputError(
                'with continuous covariates, the log-rank test takes no margin. Use test = "cox", '
                "or leave them out of adjust."
            )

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

    def _compared(self, data: TrialData) -> Compared | None:
        """The patients with their continuous covariates, if it adjusts for any."""
        layout, patients = data.layout, follow_up_of(data)
        categorical, continuous = self.positions(layout), self._split(layout)[1]
        if not continuous:
            return None

        def ordered() -> Compared:
            times = OrderedTimes.of(crossed(patients, layout, categorical), patients.time)
            arms = jax.nn.one_hot(patients.arm, layout.arms)
            found = regressors(data, Terms((), (), continuous), jnp.asarray, arms.sum(1))
            rows = arms, patients.event * arms.sum(1), found.columns
            return Compared(times, *(each[times.order] for each in rows))

        return data.once((LogRank.name, categorical, continuous), ordered)

    def together(self, data: TrialData) -> Contrasts:
        sets, (estimate, _) = _fitted(data, self)
        score, covariance = (terms.sum(-1) for terms in log_rank_terms(sets))
        plain = Contrasts(estimate, score, covariance, self._left_out(data))
        if (compared := self._compared(data)) is None:
            return plain
        score, covariance, _ = compared.tested()
        own = score, covariance, compared.freedom()
        is_adjusted = rank_of(covariance) == plain.rank
        unadjusted = plain.gap, plain.covariance, jnp.full((), jnp.inf, float)
        score, covariance, freedom = select(is_adjusted, own, unadjusted)
        return plain._replace(gap=score, covariance=covariance, joint_freedom=freedom)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        plain, compared = self._unadjusted(data, null), self._compared(data)
        if compared is None:
            return plain
        pairs = [compared.pair(arm) for arm in range(data.layout.arms - 1)]
        estimate, variance = jnp.array([pair.estimated() for pair in pairs]).T
        gap = estimate if null is None else estimate - null
        if null is None:
            tests = [pair.tested() for pair in pairs]
            score, information = jnp.array([[test[0][0], test[1][0, 0]] for test in tests]).T
            gap, variance = divided(score, information), divided(1, information)
        # The comparisons share the reference's patients, as they do without the adjustment.
        is_adjusted = variance > 0
        factor = jnp.where(is_adjusted, divided(variance, jnp.diagonal(plain.covariance)), 1) ** 0.5
        freedom = jnp.array([pair.freedom() for pair in pairs])
        return plain._replace(
            estimate=jnp.where(is_adjusted, estimate, plain.estimate),
            gap=jnp.where(is_adjusted, gap, plain.gap),
            covariance=plain.covariance * factor * factor[:, None],
            freedom=jnp.where(is_adjusted, freedom, jnp.inf),
        )

    @property
    def _fallback_words(self) -> tuple[str, ...]:
        return (COLLINEAR, TOO_FEW_TO_ADJUST) if self.continuous_covariates else ()

    def _fallbacks(self, data: TrialData) -> list[Array]:
        if (compared := self._compared(data)) is None:
            return []
        found = self.against(data, None)
        is_unadjusted = (jnp.isinf(found.freedom) & jnp.isfinite(found.z)).any()
        return [compared.tested()[2], is_unadjusted]

    def _unadjusted(self, data: TrialData, null: Array | None) -> Contrasts:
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
        layout = expected_counts.layout
        # With five patients in a cell, the interaction test has a level of up to 0.11.
        is_made = bool(expected_counts.layout.strata > 1 and expected_counts.has_no_small_cell)
        return SurvivalSubgroups(
            LogRank(adjust=range(len(layout.levels)) if layout.continuous else None),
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
