"""How an analysis's statistic behaves in a long trial, from the analysis's own code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.inference.cells import divided
from jaxcara.inference.hypotheses import null_arms
from jaxcara.inference.method import Method
from jaxcara.inference.results import Contrasts
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.model.truth import Truth
from jaxcara.tracing.extremes import sound_extremes

ENDLESS = 1e20


class Population(NamedTuple):
    """What power depends on. `variance` is the true one, which a model need not imply."""

    params: Parameters
    variance: Any
    answering: Any

    @staticmethod
    def of(truth: Truth) -> "Population":
        lost = 0 * truth.params.mean if truth.missing is None else truth.missing
        return Population(truth.params, truth.moments()[0], 1 - lost)


class Signal(NamedTuple):
    """For one patient: the gaps that the test sees, positive where an arm is better.

    `assumed` is their covariance as the test takes it, and `actual` the true one, which includes
    the chance mix of strata. `freedom` is the test's, and 0 if it takes a chi-square.
    """

    gap: Array
    assumed: Array
    actual: Array
    freedom: Array


def freedom_of(analysis: Method, found: Contrasts) -> Array:
    """One number for the test as a whole."""
    is_omnibus = analysis.is_omnibus(len(found.gap) + 1)
    return jnp.asarray(found.joint_freedom if is_omnibus else 1 / (1 / found.freedom).mean(), float)


@sound_extremes
def signal(analysis: Method, allocation: Array, population: Population) -> Signal:
    """Run the analysis on an endless trial's data, and apply the delta method to it."""
    params, spread = population.params, jnp.ptp(population.params.mean) ** 2
    variance = positive_variance(
        jnp.maximum(population.variance, 1e-12 * spread * ~population.variance.any())
    )
    # An arm that a stratum never gets leaves no information; the clip keeps that differentiable.
    shares = params.prevalence[:, None] * allocation.clip(1e-16)

    def tested(mean: Array, growth: Array) -> tuple[Array, Contrasts]:
        assigned = ENDLESS * shares * growth
        observed = assigned * population.answering
        tables = assigned, observed, mean, observed * variance
        found = analysis.tested(TrialData(*tables, params.cost, params.grid, params.layout))
        return found.gap, found

    slopes, found = jax.jacrev(tested, (0, 1), has_aux=True)(params.mean, jnp.ones_like(shares))
    noises = divided(variance, shares * population.answering), divided(1, shares)
    actual: Any = sum(
        jnp.einsum("isk,sk,jsk->ij", s, n, s) for s, n in zip(slopes, noises, strict=True)
    )
    # Effects that cancel over the strata leave only rounding error.
    gap = jnp.where(abs(found.gap) > 1e-14 * abs(params.mean).max(), found.gap, 0)
    freedom = jnp.nan_to_num(freedom_of(analysis, found), posinf=0) / ENDLESS
    return Signal(params.layout.direction * gap, ENDLESS * found.covariance, actual, freedom)


def has_effect(analysis: Method, truth: Truth) -> bool:
    """Whether some arm's mean over the population and the whole trial is outside the null."""
    params, layout = truth.params, truth.params.layout
    if truth.course is not None:
        return not null_arms(analysis, truth).all()
    mean = truth.average_mean
    effects = params.prevalence @ (mean[:, :-1] - mean[:, -1:])
    leads = layout.direction * (effects - analysis.null_difference(layout))
    return bool(((abs(leads) if analysis.sides == 2 else leads) > 1e-14 * abs(mean).max()).any())
