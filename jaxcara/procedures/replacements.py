"""What a response adds to an urn: `function(response, arm, stratum, params)` gives the balls.

Source: Aletti, Ghiglietti and Rosenberger (2018), where it is called u.
"""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxcara import checks
from jaxcara.errors import InputError, SolveError
from jaxcara.hints import Number
from jaxcara.model.arms import as_shares
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import POSITIVE
from jaxcara.optimize.solution import Solution, exact
from jaxcara.procedures.coupling import Balls, in_every_cell
from jaxcara.targets.target import Target
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module

Replacement = Callable[[Array, Array, Array, Parameters], Array]


def _split(own: Array, arm: Array, arms: int) -> Array:
    """Give this part of a ball to the arm, and share the rest equally among the others."""
    return jnp.where(jnp.arange(arms) == arm, own, (1 - own) / (arms - 1))


class PlayTheWinner(Module):
    """A success adds a ball of its own arm, and a failure shares one among the others: section 5.1.

    Example:
        >>> params = jc.Scenario([[0.5, 0.5, 0.5]], response="binary").params
        >>> jc.replacements.PlayTheWinner()(0.0, 0, 0, params)
        Array([0. , 0.5, 0.5], dtype=float32)
    """

    _description = "the play-the-winner rule"

    def __call__(self, response: Array, arm: Array, stratum: Array, params: Parameters) -> Array:
        params.layout.need_binary("play-the-winner")
        success = jnp.asarray(response if params.layout.better == "higher" else 1 - response, float)
        return _split(success, arm, params.layout.arms)


class Probit(Module):
    """The own arm gets Phi((response - reference) / sd) of a ball, and the others the rest.

    The sign turns if lower is better. Source: section 4.2.

    Args:
        reference: The mean response under the null: one number, or one for each stratum.
        sd: The response's standard deviation.

    Example:
        >>> jc.replacements.Probit(0, 2)(2.0, 0, 0, jc.Scenario([[0, 0]]).params).round(3)
        Array([0.841, 0.159], dtype=float32)
    """

    _description = "how far the response is from a reference value"

    reference: Number
    sd: Annotated[Number, POSITIVE]

    def __post_init__(self) -> None:
        reference = checks.within("reference", self.reference, -np.inf, max_ndim=1)
        self._set(reference=reference, sd=checks.within("sd", self.sd, 1 / checks.MAX_MAGNITUDE))

    def __call__(self, response: Array, arm: Array, stratum: Array, params: Parameters) -> Array:
        layout = params.layout
        if np.shape(self.reference) not in ((), (layout.strata,)):
            raise InputError(
                f"reference needs one number, or {layout.strata}, one for each stratum."
            )
        score = (response - jnp.broadcast_to(self.reference, layout.strata)[stratum]) / self.sd
        return _split(ndtr(score if layout.better == "higher" else -score), arm, layout.arms)


def bound(replacement: Replacement, params: Parameters) -> Balls:
    """The replacement at these parameters, with a check of what it returns."""
    params = jax.tree.map(jnp.asarray, params)

    def balls(response: Array, arm: Array, stratum: Array) -> Array:
        shape, arguments = (params.layout.arms,), (response, arm, stratum, params)
        return checks.returned("the replacement", replacement, shape, *arguments).astype(float)

    return balls


def _at_nodes(replacement: Replacement, params: Parameters) -> tuple[Array, Array]:
    """The balls at each quadrature node of each cell's response, and the nodes' weights."""
    values, weights = params.layout.family.nodes(params)
    return jax.vmap(lambda table: in_every_cell(bound(replacement, params), table))(values), weights


def generating_matrix(replacement: Replacement, params: Parameters) -> Array:
    """H, `[strata, drawn arm, colour]`, scaled so that a patient adds one ball."""
    balls, weights = _at_nodes(replacement, params)
    return as_shares((weights[..., None] * balls).sum(axis=0))


def check_balance(replacement: Replacement, params: Parameters) -> None:
    """(A1): in a stratum, every arm and response adds the same number of balls, none negative."""
    balls, _ = run_once(_at_nodes, replacement, params)
    if not (balls >= 0).all():
        raise InputError("the replacement must not give a negative or NaN number of balls.")
    totals = balls.sum(axis=-1)
    least, most = totals.min(axis=(0, 2)), totals.max(axis=(0, 2))
    for stratum in np.flatnonzero(~(most - least < 1e-6 * most)):
        raise InputError(
            "the replacement must add the same positive number of balls for every arm and "
            f"response, but in stratum {stratum + 1} it adds from {least[stratum]:.4g} to "
            f"{most[stratum]:.4g}."
        )


class UrnLimit(Target):
    """Theorem 3.1: the eigenvector of H for the eigenvalue one."""

    replacement: Replacement

    def solve(self, params: Parameters, start: Array | None = None) -> Solution:
        def stationary(matrix: Array) -> Array:
            # Least squares for v (I - H) = 0 and sum(v) = 1. A lost pivot shows several answers.
            flow = matrix - jnp.eye(len(matrix))
            flow = flow / jnp.where(abs(flow).max() > 0, abs(flow).max(), 1)
            covariance, pivots = inverse(flow @ flow.T + 1)
            shares = covariance.sum(axis=1).clip(0)
            return jnp.where((pivots > 0).all(), shares / shares.sum(), jnp.nan)

        return exact(jax.vmap(stationary)(generating_matrix(self.replacement, params)))

    def explain(self, params: Parameters) -> None:
        check_balance(self.replacement, params)
        raise SolveError(
            "the urn has no single limit: some arms never add balls of the others, as when two "
            "always succeed. (A2) of Aletti, Ghiglietti and Rosenberger fails."
        )
