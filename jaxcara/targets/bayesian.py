"""The probability of being the best arm, as a target."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara import checks
from jaxcara.hints import Numbers, described
from jaxcara.model import posterior
from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import Range
from jaxcara.targets.target import Target, closed_form

# Past this many responses the truth is as good as known.
_ENDLESS = 1e9


@described("shares that follow the probability of being the best, to the power {tempering}")
def _chances(params: Parameters, tempering: Annotated[Array, Range(0, search=(0, 2))]) -> Array:
    kind, direction = posterior.kind_of(params.layout), params.layout.direction
    if params.observed is None:
        is_best = params.benefit == params.benefit.max(axis=1, keepdims=True)
        return jnp.where(is_best | (tempering == 0), 1.0, 0)

    def in_stratum(count: Array, mean: Array, variance: Array) -> Array:
        # The estimates are smoothed already, so they need no prior besides.
        count = jnp.minimum(count + (kind == "binary"), _ENDLESS)
        flat = jnp.zeros(len(posterior.PRIORS[kind][1]))
        found = posterior.posterior(kind, count, mean, (count - 1).clip(0) * variance, flat)
        return posterior.probability_best(found, direction)

    chances = jax.vmap(in_stratum)(params.observed, params.mean, params.variance)
    return posterior.tempered(chances, tempering)


def probability_best(tempering: float = 1.0, *, floor: Numbers | None = None) -> Target:
    """Shares in proportion to P(best)^tempering, in each stratum, for a coin to steer toward.

    The posterior is centred on the coin's own estimates: at the default `smoothing`, that is
    Jeffreys's prior. At a scenario's truth the best arm gets all but the `floor`.

    Example:
        >>> jc.solve(jc.targets.probability_best(floor=0.1), jc.Scenario([[1, 0]])).allocation
        array([[0.9, 0.1]])
    """
    tempering = checks.within("tempering", tempering, 0)
    return closed_form(Partial(_chances, tempering=tempering), floor=floor)
