"""What a finished trial's metrics need from its patients' own continuous covariates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Floats, Values
from jaxcara.inference.cells import divided
from jaxcara.inference.regressors import rows_of
from jaxcara.model.data import TrialData
from jaxcara.model.linear import inverse
from jaxcara.model.truth import Truth

# Allocation is shown in so many equally common groups of each covariate.
QUANTILE_GROUPS = 5


def covariate_quantiles(truth: Truth, levels: Floats) -> Floats:
    """The population's quantiles of each continuous covariate, `[covariates, levels]`."""
    assert truth.covariates is not None
    return np.quantile(truth.covariates.distribution.population()[0], levels, axis=0).T


class PatientTotals(NamedTuple):
    """Sums over one trial's patients, or over each of many trials along a first axis.

    Attributes:
        true_response: Their true mean responses on the arms that they got.
        gain: How far those are above their averages over all arms.
        affected: The patients for whom the arms truly differ.
        on_best: Those of them who are on an arm that is best for them.
        lead: How many more of them are on their best arm than on their worst.
        by_quantile: The patients, `[covariates, quantile groups, arms]`.
        differences: Each covariate's largest gap between two arms' means, in its SDs.
        loss: The patients whose information the imbalance costs: Atkinson's loss.
    """

    true_response: Values
    gain: Values
    affected: Values
    on_best: Values
    lead: Values
    by_quantile: Values
    differences: Values
    loss: Values


class PatientTally(NamedTuple):
    """Computes `PatientTotals`.

    Attributes:
        truth: The scenario.
        edges: The values between the quantile groups of each covariate.
        shares: The arms' planned shares.
    """

    truth: Truth
    edges: Floats
    shares: Floats

    @staticmethod
    def of(truth: Truth, planned_shares: Floats | None) -> "PatientTally":
        """A design with no one ratio for all patients is held against equal shares."""
        edges = covariate_quantiles(truth, np.arange(1, QUANTILE_GROUPS) / QUANTILE_GROUPS)
        arms = truth.params.layout.arms
        return PatientTally(
            truth, edges, np.full(arms, 1 / arms) if planned_shares is None else planned_shares
        )

    def __call__(self, data: TrialData) -> PatientTotals:
        rows = rows_of(data)
        arms, values = jax.nn.one_hot(rows.arm, data.layout.arms), jnp.asarray(rows.covariates)
        is_in = arms.sum(1, keepdims=True)
        # A row with no patient may have covariates at which the means are not finite.
        means = jnp.where(is_in, jax.vmap(self.truth.patient_means)(rows.stratum, values), 0)
        benefit = data.layout.direction * means
        is_best, is_worst = (
            benefit == end(benefit, 1, keepdims=True) for end in (jnp.max, jnp.min)
        )
        affected = arms * ~is_best.all(1, keepdims=True)
        # Tied arms are averaged, so that equal shares never give a lead.
        best, worst = (end / end.sum(1, keepdims=True) for end in (is_best, is_worst))
        above = jnp.einsum("ijk,ia->jka", (values[..., None] > self.edges).astype(float), arms)
        everyone = jnp.broadcast_to(arms.sum(0), above[:, :1].shape)
        return PatientTotals(
            (arms * means).sum(),
            (arms * (means - means.mean(1, keepdims=True))).sum(),
            affected.sum(),
            (affected * is_best).sum(),
            (affected * (best - worst)).sum(),
            -jnp.diff(above, axis=1, prepend=everyone, append=0 * everyone),
            *self._balance(arms, values),
        )

    def _balance(self, arms: Array, values: Array) -> tuple[Array, Array]:
        is_in, sizes = arms.sum(1, keepdims=True), arms.sum(0)
        centred = is_in * (values - (is_in * values).sum(0) / sizes.sum())
        products, totals = centred.T @ centred, arms.T @ centred
        means = jnp.where(sizes[:, None] > 0, divided(totals, sizes[:, None]), jnp.nan)
        gaps = jnp.nanmax(means, axis=0) - jnp.nanmin(means, axis=0)
        differences = divided(gaps, jnp.sqrt(jnp.diagonal(products) / sizes.sum()))
        of_sizes = (sizes - sizes.sum() * self.shares) ** 2 / sizes.sum()
        of_covariates = ((totals @ inverse(products)[0]) * totals).sum(1)
        return differences, divided(of_sizes + of_covariates, self.shares).sum()
