"""The mean and covariance of a test's estimates in a long trial, from the test's own code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.hints import Values
from jaxcara.inference.cells import divided
from jaxcara.inference.method import Method
from jaxcara.inference.results import Contrasts
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.model.truth import Truth
from jaxcara.tracing.extremes import sound_extremes

# The patients of a trial so long that every small-sample correction vanishes.
_ENDLESS = 1e20


class Population(NamedTuple):
    """What power depends on in a scenario.

    Attributes:
        variance: The true one in each cell, which the response's family need not imply.
        responding: The share of each cell's patients whose response is not missing.
    """

    params: Parameters
    variance: Values
    responding: Values

    @staticmethod
    def of(truth: Truth) -> "Population":
        lost = 0 * truth.params.mean if truth.missing is None else truth.missing
        return Population(truth.params, truth.moments()[0], 1 - lost)


class Noncentrality(NamedTuple):
    """The distribution of a test's estimates. Covariances and freedom are those for one patient.

    Attributes:
        effects: How far each arm is from the edge of the null. It is positive for a better arm.
        assumed: The estimates' covariance as the test takes it.
        actual: Their true covariance, which includes the chance mix of strata.
        freedom: The test's degrees of freedom, or 0 if it refers to a chi-square.
    """

    effects: Values
    assumed: Values
    actual: Values
    freedom: Values


def freedom_of(analysis: Method, found: Contrasts) -> Array:
    """The degrees of freedom, as one number for the test as a whole."""
    is_omnibus = analysis.is_omnibus(len(found.gap) + 1)
    freedom = found.joint_freedom if is_omnibus else 1 / jnp.asarray(1 / found.freedom).mean()
    return jnp.asarray(freedom, float)


@sound_extremes
def noncentrality(analysis: Method, allocation: Array, population: Population) -> Noncentrality:
    """Run the analysis on an endless trial's data, and apply the delta method to it."""
    params, spread = population.params, jnp.ptp(population.params.mean) ** 2
    variance = positive_variance(
        jnp.maximum(population.variance, 1e-12 * spread * ~population.variance.any())
    )
    # An arm that a stratum never gets leaves no information; the clip keeps that differentiable.
    shares = params.prevalence[:, None] * allocation.clip(1e-16)
    if (own := analysis._in_the_long_run(params, shares * population.responding)) is not None:
        return Noncentrality(params.layout.direction * own.gap, *own[1:3], jnp.asarray(own.freedom))

    def tested(mean: Array, growth: Array) -> tuple[Array, Contrasts]:
        assigned = _ENDLESS * shares * growth
        observed = assigned * population.responding
        tables = assigned, observed, mean, observed * variance
        found = analysis.tested(TrialData(*tables, params.cost, params.grid, params.layout))
        return found.gap, found

    slopes, found = jax.jacrev(tested, (0, 1), has_aux=True)(params.mean, jnp.ones_like(shares))
    noises = divided(variance, shares * population.responding), divided(1, shares)
    actual = sum(jnp.einsum("isk,sk,jsk->ij", s, n, s) for s, n in zip(slopes, noises, strict=True))
    # Effects that cancel over the strata leave only rounding error.
    gap = jnp.where(abs(found.gap) > 1e-14 * abs(params.mean).max(), found.gap, 0)
    freedom = jnp.nan_to_num(freedom_of(analysis, found), posinf=0) / _ENDLESS
    return Noncentrality(
        params.layout.direction * gap, _ENDLESS * found.covariance, jnp.asarray(actual), freedom
    )
