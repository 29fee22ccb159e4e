"""Targets for the score test of two rates, whose variance is V = p q / (r (1 - r)).

There r is one arm's share, p the rate of all patients together, and q = 1 - p. Source: Pin, Villar
and Rosenberger (2025), arXiv 2502.06381. Taking each stratum by itself is ours.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.hints import Numbers
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.targets.target import BuiltIn, Target, optimal, solved


def _swapped_variances(params: Parameters) -> Array:
    params.layout.need_two_arms("a score-test target")
    params.layout.need_binary("a score-test target")
    return positive_variance(params.variance)[:, ::-1]


def _score_variance(allocation: Array, params: Parameters) -> Array:
    within = (_swapped_variances(params) / allocation).sum(axis=1)
    return within + (params.mean[:, 0] - params.mean[:, 1]) ** 2


class ScoreVariance(BuiltIn):
    _description = "the most power for the score test (the mirror image of Neyman's allocation)"

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        return params.prevalence @ _score_variance(allocation, params)

    def optimum(self, params: Parameters) -> Array:
        return jnp.sqrt(_swapped_variances(params))


class ScoreFailures(BuiltIn):
    _description = "the fewest failures for a given power of the score test"

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        failures = (positive_variance(params.failure) * allocation).sum(axis=1)
        return params.prevalence @ (failures * _score_variance(allocation, params))


def score_neyman(*, floor: Numbers | None = None) -> Target:
    """The least V, and so the score test's most power: each share follows the other arm's SD.

    It is the mirror image of `neyman`. Source: Pin, Villar and Rosenberger (2025).

    Example:
        >>> scenario = jc.Scenario([[0.893, 0.635]], response="binary")
        >>> jc.solve(jc.targets.score_neyman(), scenario).allocation.round(5)
        array([[0.60899, 0.39101]])
    """
    return solved(ScoreVariance(), floor)


def score_rsihr(*, floor: Numbers | None = None) -> Target:
    """The least q V: the fewest failures at a given power of the score test.

    Source: Pin, Villar and Rosenberger (2025).

    Example:
        >>> scenario = jc.Scenario([[0.893, 0.635]], response="binary")
        >>> jc.solve(jc.targets.score_rsihr(), scenario).allocation.round(5)
        array([[0.75231, 0.24769]])
    """
    return optimal(ScoreFailures(), floor=floor)
