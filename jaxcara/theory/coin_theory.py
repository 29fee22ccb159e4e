"""The large-sample spread of a biased coin's shares, with every derivative from autodiff.

In a stratum of prevalence p and target y, let B be the identity less the rule's Jacobian in the
shares, and T the delta-method covariance of the estimated target. Then n Cov(shares) tends to the
S that solves (B - I/2) S + S (B - I/2)' = (diag(y) - y y') / p + B T + T B'. A rule that jumps
toward the target reaches S = T. All matrices leave out the last arm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.hints import Bools, Floats
from jaxcara.model.arms import as_shares, over_reference
from jaxcara.model.parameters import Parameters
from jaxcara.model.truth import Truth
from jaxcara.procedures.biased_coin import BiasedCoin
from jaxcara.procedures.model_coin import ModelCoin
from jaxcara.theory.endless import NEGLIGIBLE_SHARE, estimated_target
from jaxcara.theory.smoothness import is_smooth
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.extremes import sound_extremes

# The step by which a rule is probed: just outside the band in which a share counts as on target.
_PROBE = 3e-6
_MOVED = "mean", "variance", "prevalence"
KINK = "the target has a kink or a jump here"
_FEEDBACK = "the estimator does not fit the scenario, so the shares feed back into the target"


class Spread(NamedTuple):
    """The limit of n Var of each share, and its lower bound.

    `gaps` maps each reason why the formula can fail to the strata that it leaves as NaN.
    """

    variance: Floats
    lower_bound: Floats
    gaps: dict[str, Bools]


def _target_noise(
    design: BiasedCoin | ModelCoin,
    params: Parameters,
    allocation: Array,
    moments: tuple[Array, Array, Array],
) -> dict[str, Array]:
    """Return T for each stratum, with flags for the strata in which the formula fails."""
    layout, prevalence = params.layout, params.prevalence
    # A likelihood's estimate moves with the frequency of every outcome, and not with two moments.
    cells_of_model = params.distributions if isinstance(design, ModelCoin) else None

    def target(inputs: dict[str, Array]) -> Array:
        moved = params.replace(**{name: inputs[name] for name in _MOVED})
        if cells_of_model is not None:
            moved = moved.replace(distributions=cells_of_model.replace(tilt=inputs["tilt"]))
        return estimated_target(design, moved, as_shares(inputs["allocation"]))

    point = {name: getattr(params, name) for name in _MOVED}
    if cells_of_model is not None:
        masses = cells_of_model.outcomes()[2]
        point["tilt"] = jnp.zeros_like(masses)
    point["allocation"] = allocation
    value, linear = jax.linearize(target, point)
    is_starved = allocation < NEGLIGIBLE_SHARE
    cells = prevalence[:, None] * allocation
    second, third, fourth = moments
    # The covariances of a cell's sample mean and sample variance.
    noises = {("mean", "mean"): second, ("variance", "variance"): fourth - second**2}
    noises |= dict.fromkeys([("mean", "variance"), ("variance", "mean")], third)
    pull_back = jax.linear_transpose(linear, point)

    def in_stratum(stratum: Array) -> dict[str, Array]:
        here = (jnp.arange(layout.strata) == stratum)[:, None]
        (slopes,) = jax.vmap(lambda arm: pull_back(here * arm))(jnp.eye(layout.arms)[:-1])
        # Prevalences are multinomial.
        by_prevalence = slopes["prevalence"] - (slopes["prevalence"] @ prevalence)[:, None]
        covariance = (by_prevalence * prevalence) @ by_prevalence.T
        for (one, other), noise in noises.items():
            noise = jnp.where(is_starved | (cells == 0), 0, noise / cells)
            covariance += jnp.einsum("isk,sk,jsk->ij", slopes[one], noise, slopes[other])
        if cells_of_model is not None:
            # Frequencies are multinomial, and a slope in the tilt is the mass times the influence.
            influence = slopes["tilt"] / jnp.where(masses > 0, masses, 1)
            influence -= slopes["tilt"].sum((-2, -1), keepdims=True)
            noise = masses * jnp.where(is_starved | (cells == 0), 0, 1 / cells)[..., None, None]
            covariance += jnp.einsum("isken,sken,jsken->ij", influence, noise, influence)
        reach = jnp.abs(slopes["mean"]) * params.variance**0.5
        reach += jnp.abs(slopes["variance"]) * params.variance
        return {
            "covariance": covariance,
            "is_starved": (is_starved & here).any() | ((reach * is_starved).max() > 1e-9),
            "has_feedback": jnp.abs(slopes["allocation"] * allocation).max() > 1e-6,
        }

    found = lax.map(in_stratum, jnp.arange(layout.strata))
    scales = point | {"mean": jnp.sqrt(params.variance)}
    if cells_of_model is not None:
        scales["tilt"] = jnp.ones_like(masses)
    return found | {"is_smooth": is_smooth(target, point, value, linear, scales), "target": value}


def _rule_slopes(design: BiasedCoin, params: Parameters, allocation: Array) -> dict[str, Array]:
    """Return the rule's Jacobian in each stratum, and whether it is smooth there or jumps."""
    unit = jnp.eye(params.layout.arms)
    moves = unit - jnp.roll(unit, 1, axis=0)
    moves = jnp.concatenate([moves, -moves])

    def in_stratum(target: Array, stratum: Array) -> dict[str, Array]:
        @sound_extremes
        def push(gap: Array) -> Array:
            probabilities = design.rule(target + gap, target, params.prevalence, stratum)
            return design.floored(jnp.asarray(probabilities), params.layout, stratum) - target

        jacobian = jax.jacfwd(push)(0 * target)
        near, far = (jax.vmap(push)(k * _PROBE * moves) for k in (1, 2))
        expected = moves @ jacobian.T
        pull, far_pull = (near * moves).sum(axis=1), (far * moves).sum(axis=1)
        return {
            "jacobian": over_reference(jacobian)[:-1],
            "jumps": (pull < jnp.minimum(0.9 * far_pull, -1e-9)).all(),
            "is_smooth": (abs(near / _PROBE - expected) < 0.05 * (1 + abs(expected))).all(),
        }

    return jax.vmap(in_stratum)(allocation, jnp.arange(len(allocation)))


def with_last_arm(covariance: Floats) -> Floats:
    """The variance of every share, from the covariance of all but the last."""
    last = covariance.sum(axis=(-2, -1))[..., None]
    return np.concatenate([np.diagonal(covariance, axis1=-2, axis2=-1), last], axis=-1)


def coin_spread(
    design: BiasedCoin, truth: Truth, allocation: Floats, fitting: ModelCoin | None = None
) -> Spread:
    """`fitting` is the form of the coin that fits a model, if it runs as that."""
    from scipy.linalg import solve_continuous_lyapunov

    params = truth.params
    noise = jax.tree.map(
        np.asarray, run_once(_target_noise, fitting or design, params, allocation, truth.moments())
    )
    rule = run_once(_rule_slopes, design, params, allocation)
    bound = noise["covariance"]
    gaps = {
        "an arm's share tends to 0, so its mean is not estimated consistently": noise["is_starved"],
        KINK: ~noise["is_smooth"] | ~np.isfinite(bound).all((1, 2)),
        _FEEDBACK: noise["has_feedback"],
        "the design's floor binds": abs(noise["target"] - allocation).max(axis=1) > 1e-5,
    }
    is_bounded = ~np.any(list(gaps.values()), axis=0) & (params.prevalence > 0)
    bound[~is_bounded] = np.nan

    unit = np.eye(params.layout.arms - 1)
    covariance = np.where(rule["jumps"][:, None, None], bound, np.nan)
    for stratum in np.flatnonzero(is_bounded & rule["is_smooth"] & ~rule["jumps"]):
        pull, shares = unit - rule["jacobian"][stratum], allocation[stratum, :-1]
        if np.linalg.eigvals(pull).real.min() > 0.5:
            from_randomizing = (np.diag(shares) - np.outer(shares, shares)) / params.prevalence[
                stratum
            ]
            from_estimating = pull @ bound[stratum]
            covariance[stratum] = solve_continuous_lyapunov(
                pull - unit / 2, from_randomizing + from_estimating + from_estimating.T
            )
    gaps["the rule is neither smooth and stable at the target, nor jumps toward it"] = (
        is_bounded & np.isnan(covariance[:, 0, 0])
    )
    return Spread(with_last_arm(covariance), with_last_arm(bound), gaps)
