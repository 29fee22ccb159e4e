"""The link functions of generalized linear models, by family."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.model.families import Family


class Link(NamedTuple):
    """A link from a mean to its linear predictor, `line`, with its inverse and that one's slope."""

    line: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    # The slope over the variance.
    gain: Callable[[Array], Array] = jnp.ones_like


IDENTITY = Link(jnp.positive, jnp.positive, jnp.ones_like)
LOGIT = Link(
    lambda mean: jnp.log(mean / (1 - mean)),
    jax.nn.sigmoid,
    lambda line: jax.nn.sigmoid(line) * jax.nn.sigmoid(-line),
)
LOG = Link(jnp.log, jnp.exp, jnp.exp)


def link_of(family: Family) -> Link:
    """Return the link that suits the family's range, with the gain that its variance gives."""
    if family.has_sd:
        return IDENTITY
    link = LOGIT if family.highest == 1 else LOG
    if family.has_two_outcomes or family.has_poisson_variance:
        # These links are canonical, so the gain is 1.
        return link
    if family.has_constant_hazard:
        return link._replace(gain=lambda line: jnp.exp(-line))
    return link._replace(gain=lambda line: link.slope(line) / family.variance(link.mean(line)))
