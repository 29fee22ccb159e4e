"""The maximum-likelihood estimate of any model, by Newton's method inside a compiled program.

An estimate need not exist: if every patient on one arm is cured, its odds ratio is infinite. The
likelihood then flattens out while Newton's steps keep their length, and that is how we tell. A
parameter of interest that runs off so gets the penalty that its `Parameter` states, and the fit
starts again. A nuisance parameter may run off, as that of an empty category does, since the others'
estimates and standard errors then tend to their proper limits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.interface import Likelihood, Predictors, Theta
from jaxcara.model.likelihood.sample import Sample
from jaxcara.model.linear import diagonal, precision, whitening
from jaxcara.tracing.pytrees import select

# A fit stops when a step would gain under half of this in log-likelihood.
FINAL_TOLERANCE = 1e-12
RUNNING_TOLERANCE = 1e-6
# Closer than this, a gain can be lost in rounding, so every step is taken.
_NEARLY_SOLVED = 1e-5
_FLAT_GAIN = RUNNING_TOLERANCE
_STEPS_IN_A_ROUND = 80
_MAX_STEPS = 4 * _STEPS_IN_A_ROUND
# A coordinate runs off if its last step is this long, and is this part of the one before.
_LONG_STEP, _SLOW_DECAY = 0.03, 0.2


class Estimate(NamedTuple):
    """A fit's result. Vectors are in the model's `Coordinates`.

    Attributes:
        vector: The estimate.
        penalized: Which entries have a penalty.
        runs_off: Which entries are on their way to infinity.
        converged: False if even the penalized fit failed.
    """

    vector: Array
    penalized: Array
    runs_off: Array
    converged: Array


class _Search(NamedTuple):
    """The last accepted point, with Newton's step from it and the gain that this predicts.

    `reach` is the longest move that is allowed next, in SDs of the penalty.
    """

    point: Array
    loss: Array
    step: Array
    gain: Array
    earlier_step: Array
    reach: Array
    penalized: Array
    steps: Array
    is_done: Array


def log_likelihood(likelihood: Likelihood, theta: Theta, sample: Sample) -> Array:
    def of_group(x: Predictors, responses: Array, weights: Array) -> Array:
        return (weights * likelihood._log_likelihoods(theta, responses, x)).sum()

    return jax.vmap(of_group)(*sample).sum()


def derivatives(loss: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(loss), point)
    return value, gradient, jax.vmap(lambda unit: linear(unit)[1])(jnp.eye(len(point)))


def newton_step(gradient: Array, hessian: Array) -> Array:
    """A downhill step, even where the Hessian is not positive."""
    root = whitening(hessian)[0]
    return -((root * gradient).sum(1)[:, None] * root).sum(0)


def penalized_loss(
    likelihood: Likelihood, space: Coordinates, sample: Sample, penalized: Array
) -> Callable[[Array], Array]:
    start, precision = space.start, jnp.where(penalized, space.penalty_sd**-2, 0)

    def loss(vector: Array) -> Array:
        penalty = (precision * (vector - start) ** 2).sum() / 2
        return penalty - log_likelihood(likelihood, space.natural(vector), sample)

    return loss


def _runs_off(search: _Search) -> Array:
    length = abs(search.step)
    return (length > _LONG_STEP) & (length > _SLOW_DECAY * abs(search.earlier_step))


def fit(
    likelihood: Likelihood,
    space: Coordinates,
    sample: Sample,
    first: Array | None = None,
    tolerance: float = FINAL_TOLERANCE,
    is_needed: Array | bool = True,
) -> Estimate:
    """Maximize from `first`, which is NaN wherever it should be the model's own start.

    It has no derivative: see `with_derivative`. Unless `is_needed`, it returns where it starts.
    """
    sample = lax.stop_gradient(sample)
    start, scale, of_interest = space.start, space.penalty_sd, space.has_role("interest")
    eps = float(precision().eps)
    # The rounding of a log-likelihood, and of the gain that is left, grow with the sample.
    least_gain = jnp.maximum(max(tolerance, 100 * eps), 1e4 * eps**2 * sample.weights.sum())
    nearly_solved = jnp.maximum(max(_NEARLY_SOLVED, 1e4 * eps), 100 * eps * sample.weights.sum())
    # Further out, the curvature along the way to infinity would be lost in rounding.
    flat_gain = jnp.maximum(_FLAT_GAIN, min(100 * eps ** (2 / 3), 1e-5) * sample.weights.sum())
    zeros, zero = jnp.zeros_like(start), jnp.zeros(())

    def restarted(point: Array, penalized: Array, steps: Array, is_done: Array) -> _Search:
        far = zero + jnp.inf
        return _Search(point, far, zeros, far, zeros + far, zero + 1, penalized, steps, is_done)

    # Backtracking and restarts share this loop, so the model is compiled only once.
    def attempt(old: _Search) -> _Search:
        length = (abs(old.step) / scale).max()
        part = jnp.minimum(1, old.reach / jnp.maximum(length, eps))
        point = old.point + part * old.step
        loss = penalized_loss(likelihood, space, sample, old.penalized)
        value, gradient, hessian = derivatives(loss, point)
        step = newton_step(gradient, hessian)
        # Where the likelihood has no curvature yet, as in a far tail, only its slope can lead.
        is_flat = (step == 0) & (abs(gradient) * scale > _LONG_STEP)
        step = jnp.where(is_flat & (diagonal(hessian) == 0), -jnp.sign(gradient) * scale, step)
        gain = -(gradient * step).sum()
        is_accepted = jnp.isfinite(value + gain) & (
            value < old.loss + jnp.where(old.gain < nearly_solved, nearly_solved, 0)
        )
        earlier = jnp.where(jnp.isfinite(old.loss), part * old.step, jnp.inf)
        reach = jnp.where(part < 1, 2 * old.reach, old.reach)
        new = _Search(point, value, step, gain, earlier, reach, *old[-3:])
        now = select(is_accepted, new, old._replace(reach=part * length / 4))
        steps, is_solved = now.steps + 1, now.gain < least_gain
        has_failed = ~is_solved & ((steps % _STEPS_IN_A_ROUND == 0) | (now.reach < eps))
        more = jnp.where(has_failed, True, (now.gain < flat_gain) & _runs_off(now) & of_interest)
        goes_again = (more & ~now.penalized).any() & (steps < _MAX_STEPS)
        is_done = is_solved | has_failed
        again = restarted(start, now.penalized | more, steps, ~goes_again)
        return select(goes_again, again, now._replace(steps=steps, is_done=is_done))

    first = start if first is None else jnp.where(jnp.isnan(first), start, first)
    has_data = (sample.weights.sum() > 0) & is_needed
    began = restarted(first, zeros > 0, jnp.zeros((), jnp.int32), ~has_data)
    end = lax.while_loop(lambda search: ~search.is_done, attempt, began)
    is_solved, runs_off = end.gain < least_gain, _runs_off(end)
    vector = end.point + jnp.where(is_solved & ~runs_off, end.step, 0)
    return Estimate(vector, end.penalized, runs_off, is_solved | ~has_data)


def with_derivative(
    likelihood: Likelihood, space: Coordinates, sample: Sample, found: Estimate
) -> Array:
    """The same vector, with its derivative in the sample by the implicit function theorem."""
    loss = penalized_loss(likelihood, space, sample, found.penalized)
    _, gradient, hessian = derivatives(loss, found.vector)
    change = newton_step(gradient - lax.stop_gradient(gradient), lax.stop_gradient(hessian))
    return found.vector + jnp.where(found.runs_off, 0, change)
