"""The Wilcoxon-Mann-Whitney test of ordered categories, with the win probability."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.cells import divided
from jaxcara.inference.effect_scales import WIN_PROBABILITY, EffectScale
from jaxcara.inference.method import Method
from jaxcara.inference.regressors import rows_of
from jaxcara.inference.results import Contrasts, LongRun
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, Parameters, margin_row, pooled_over
from jaxcara.model.truth import Truth
from jaxcara.tracing.compiling import run_once

# The formulas take the counts that so many patients expect.
_PATIENTS = 1e12


def _placements(shares: Array) -> Array:
    """The chance that each category beats a draw from these, with half for a tie."""
    return jnp.cumsum(shares, axis=-1) - shares / 2


def _contrasts(counts: Array, is_under_null: bool) -> Contrasts:
    """From counts `[strata, arms, categories]`. An estimate is P(higher) + P(tie) / 2 - 1 / 2."""
    sizes = counts.sum(-1)
    shares = divided(counts, sizes[..., None])
    own, reference, n, m = shares[:, :-1], shares[:, -1:], sizes[:, :-1], sizes[:, -1:]
    weights = n * m / (n + m + 1)
    weights = divided(weights, weights.sum(0))
    wins = (own * _placements(reference)).sum(-1)
    estimate = (weights * (wins - 0.5)).sum(0)
    pooled = divided(counts[:, :-1] + counts[:, -1:], (n + m)[..., None])
    under_null = (1 - (pooled**3).sum(-1)) / 12 * divided(n + m, n + m - 1)
    under_null = jnp.where(under_null > 1e-14, under_null, 0)
    of_arm = of_reference = under_null
    if not is_under_null:
        of_arm = (own * (_placements(reference) - wins[..., None]) ** 2).sum(-1)
        of_reference = (reference * (1 - _placements(own) - wins[..., None]) ** 2).sum(-1)
        # One patient shows no spread, and nor do arms that do not overlap.
        has_spread = of_arm + of_reference > 1e-14
        of_arm = jnp.where(has_spread & (n > 1), of_arm * divided(n, n - 1), under_null)
        of_reference = jnp.where(has_spread & (m > 1), of_reference * divided(m, m - 1), under_null)
    is_positive = of_reference > 0
    shared = (
        weights * is_positive * jnp.sqrt(divided(jnp.where(is_positive, of_reference, 1), m, 1))
    )
    covariance = shared.T @ shared + jnp.diag((weights**2 * divided(of_arm, n)).sum(0))
    left_out = jnp.where((sizes > 0).sum(1) < 2, sizes.sum(1), 0).sum()
    found = Contrasts(estimate, estimate, covariance, left_out).with_freedom_by_arm()
    return found.only(weights.sum(0) > 0, jnp.nan)


class Wilcoxon(Method):
    """The rank-sum test of each arm against the reference, with ties and no continuity correction.

    It assumes no model. The effect is the win probability W = P(better) + P(tie) / 2. In a real
    trial's results that is the estimate. In a simulation's, it is P(higher) + P(tie) / 2 - 1 / 2.
    The test takes W's variance under the null, and the interval that of the patients' own chances
    to win, so the two can disagree at the edge. Strata are weighted as van Elteren (1960) does.
    Source: Wilcoxon (1945). It takes the arguments of `Automatic`, but no margin.

    Example:
        >>> scenario = jc.Scenario.ordinal({"new": [0.2, 0.8], "control": [0.6, 0.4]})
        >>> design, test = jc.procedures.Complete(), jc.analyses.Wilcoxon()
        >>> 0.5 + jc.simulate(design, scenario, patients=100, analysis=test)["effect"].mean.round(2)
        array([0.7])
    """

    name = "wilcoxon"
    title = "Wilcoxon"

    def _check(self, layout: Layout) -> None:
        model = layout.family.likelihood
        if model is None or not model._is_ordered:
            raise InputError(
                f"the Wilcoxon test is for an ordinal response, not a {layout.family.name} one."
            )
        super()._check(layout)

    @property
    def _effect_scale(self) -> EffectScale:
        return WIN_PROBABILITY

    def widest(self, layout: Layout) -> float:
        return 0.5

    def has_one_null_variance(self, layout: Layout) -> bool:
        return True

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        layout, rows, covariates = data.layout, rows_of(data), self.positions(data.layout)
        assert layout.family.likelihood is not None
        shape = *layout.over(covariates).shape, len(layout.family.likelihood.categories)
        place = margin_row(layout, covariates, rows.stratum), rows.arm, rows.response.astype(int)
        found = _contrasts(jnp.zeros(shape).at[place].add(rows.is_known * 1.0), null is None)
        return found if null is None else found._replace(gap=found.estimate - null)

    def together(self, data: TrialData) -> Contrasts:
        found = self.against(data, None)
        return found.only(~jnp.isnan(found.estimate), 0)

    def _expected_counts(self, params: Parameters, shares: Array) -> Array:
        assert params.distributions is not None
        counts = _PATIENTS * shares[..., None] * params.distributions.outcomes()[2][:, :, 0]
        return pooled_over(counts, params.layout, self.positions(params.layout))

    def _in_the_long_run(self, params: Parameters, shares: Array) -> LongRun:
        counts = self._expected_counts(params, shares)
        assumed, actual = (_contrasts(counts, is_under_null) for is_under_null in (True, False))
        gap = jnp.where(abs(assumed.gap) > 1e-12, assumed.gap, 0)
        return LongRun(gap, _PATIENTS * assumed.covariance, _PATIENTS * actual.covariance, 0.0)

    def _by_stratum(self, params: Parameters) -> Array:
        counts = self._expected_counts(params, params.prevalence[:, None] + 0 * params.mean)
        return jax.vmap(lambda one: _contrasts(one[None], True).estimate)(counts)

    def _true_effects(self, truth: Truth) -> Floats:
        """A design that weights the strata in its own way estimates its own mix of theirs."""
        layout, effects = truth.params.layout, run_once(Wilcoxon._by_stratum, self, truth.params)
        is_plain = not layout.continuous and truth.drift is None
        is_known = (np.ptp(effects, axis=0) < 1e-11) & is_plain
        found = np.where(is_known, effects[0], np.nan)
        return np.where(truth.null_cells().all(0), 0, found) + np.zeros((layout.strata, 1))
