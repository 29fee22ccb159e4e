"""Reverse-mode derivatives of exact results, in all of a design's numbers at once.

A result is a sum of rewards over the final states, each times its coefficient. Going backward, a
state's *value* is the reward that its coefficient will collect. A change in the first arm's
probability there changes the result by the coefficient times the difference between the two arms'
values. One reverse pass through the procedure turns that into a derivative in every setting.

So the time grows with the number of results, and hardly with the number of settings. The recursion
must be kept for every patient, and that memory grows with the fourth power of the sample size.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.engine.chunks import in_order
from jaxcara.engine.recursion import LANES, Outcomes, first_arms_chance
from jaxcara.hints import Floats, Ints
from jaxcara.model.parameters import Parameters
from jaxcara.procedures.procedure import Procedure
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.batching import Batching
from jaxcara.tracing.pytrees import as_float64, with_leaves
from jaxcara.tracing.settings import own_settings, usable_cores

# At this size the kept recursion takes 350 MB.
MOST_PATIENTS = 150

# For states after so many patients, what each result gains from the likelier arm's probability.
Guessing = Callable[[int], Floats]


def _weighted_slopes(
    batching: Batching,
    design: Procedure,
    numbers: dict[int, Array],
    params: Parameters,
    states: list[Array],
    weights: Array,
) -> dict[int, Array]:
    """Sum the first arm's derivatives in these leaves over some states, once for each result."""

    def in_state(own: list[Array]) -> dict[int, Array]:
        def chance(numbers: dict[int, Array]) -> Array:
            return first_arms_chance(with_leaves(design, numbers), params, own[0], own[1:])[0]

        # An unused branch can give NaN, as a solve does in the burn-in. Callers check the result.
        return {i: jnp.where(jnp.isfinite(x), x, 0) for i, x in jax.grad(chance)(numbers).items()}

    slopes = batching.map(in_state, states)
    return {i: jnp.tensordot(weights, each, 1) for i, each in slopes.items()}


def _weights_of_states(
    found: Outcomes, rewards: Floats, guessing: Guessing | None, negligible: float
) -> Iterator[tuple[Ints, Floats]]:
    """For each patient, the states that matter, and each result's slope in their probabilities."""
    lattice, values = found.lattice, rewards
    for enrolled, (coefficients, first) in reversed(list(enumerate(found.history))):
        on_first, on_second = lattice.values_of_arms(values, enrolled)
        gaps = on_first - on_second
        values = on_second + first * gaps
        if guessing is not None:
            gains = guessing(enrolled)
            values += gains * np.maximum(first, 1 - first)
            gaps += gains * np.sign(2 * first - 1)
        gaps *= coefficients
        sizes = abs(gaps)
        kept = np.flatnonzero((sizes > negligible * sizes.mean(1, keepdims=True)).any(0))
        yield (
            np.vstack([np.full(len(kept), enrolled, np.int16), lattice.counts[:, kept]]),
            gaps[:, kept],
        )


def _in_batches(parts: Iterator[tuple[Ints, Floats]]) -> Iterator[tuple[Ints, Floats]]:
    """Regroup states and their weights into `LANES` at a time. The padding has no weight."""
    states, weights = next(parts)
    for more_states, more_weights in parts:
        states, weights = np.hstack([states, more_states]), np.hstack([weights, more_weights])
        while states.shape[1] > LANES:
            yield states[:, :LANES], weights[:, :LANES]
            states, weights = states[:, LANES:], weights[:, LANES:]
    while states.shape[1]:
        room = [(0, 0), (0, max(LANES - states.shape[1], 0))]
        yield np.pad(states[:, :LANES], room), np.pad(weights[:, :LANES], room)
        states, weights = states[:, LANES:], weights[:, LANES:]


def exact_slopes(
    spec: TrialSpec,
    found: Outcomes,
    positions: Sequence[int],
    rewards: Floats,
    guessing: Guessing | None = None,
    negligible: float = 1e-14,
) -> list[Floats]:
    """The derivatives of `rewards @ found.coefficients`, in the design's leaves at `positions`.

    Args:
        spec: The trial, which must have no monitor.
        found: Its outcomes, with their `history`.
        positions: Each gets an array with a first axis of results.
        rewards: `[results, final states]`. A reward includes its state's likelihood.
        guessing: For a result that also adds up the patients' highest probabilities.
        negligible: The share of each patient's total weight that may be skipped.
    """
    params, leaves = spec.truth.params, jax.tree.leaves(spec.design)
    batching, numbers = Batching.of(params.layout.shape), {i: 1.0 * leaves[i] for i in positions}
    with own_settings():
        fixed = jax.device_put(as_float64((batching, spec.design, numbers, params)))
        blank = list(np.zeros((4, LANES), np.int16)), np.zeros((len(rewards), LANES))
        program = functools.partial(
            batching.program(_weighted_slopes).compile(*fixed, *blank), *fixed
        )

    def in_batch(states: Ints, weights: Floats) -> list[Floats]:
        with own_settings():
            slopes = program(list(states), weights)
        return [np.asarray(slopes[i]) for i in positions]

    totals = [np.zeros((len(rewards), *np.shape(leaves[i]))) for i in positions]
    batches = _in_batches(_weights_of_states(found, rewards, guessing, negligible))
    for parts in in_order(in_batch, batches, usable_cores()):
        for total, part in zip(totals, parts, strict=True):
            total += part
    return totals
