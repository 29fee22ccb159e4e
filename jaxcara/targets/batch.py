"""Solve one target in many scenarios at once, batched in the way that simulated trials are."""

import functools
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, parameters_of
from jaxcara.optimize.solution import Solution
from jaxcara.targets.target import Target, checked_target
from jaxcara.tracing.batching import Batching, in_fixed_batches
from jaxcara.tracing.pytrees import as_float64
from jaxcara.tracing.settings import own_settings, usable_cores

# Starting a thread takes about as long as solving a few chunks.
_CHUNKS_FOR_A_THREAD = 16


def _solve_chunk(
    batching: Batching, target: Target, params: Parameters, varied: dict[str, Array]
) -> Solution:
    def one(changes: dict[str, Array]) -> Solution:
        return target.solve(params.replace(**changes))

    return batching.map(one, varied)


def solve_many(
    target: Target,
    scenario: Scenario | Parameters,
    *,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    prevalence: ArrayLike | None = None,
    cost: ArrayLike | None = None,
) -> Solution:
    """Solve a target for many variations of a scenario at once, in float64 and on every core.

    Each array that is given has the variations along a new first axis, and so has the result.
    Unless the response is normal, variances follow the means. Failures are warned of, and show in
    `converged`.

    Example:
        >>> variances = [[[1, 1]], [[9, 1]]]
        >>> jc.solve_many(jc.targets.neyman(), jc.Scenario([[0, 0]]), variance=variances).allocation
        array([[[0.5 , 0.5 ]],
        <BLANKLINE>
               [[0.75, 0.25]]])
    """
    target, params = checked_target(target), parameters_of(scenario)
    given = {"mean": mean, "variance": variance, "prevalence": prevalence, "cost": cost}
    varied = {
        name: checks.numeric(name, table) for name, table in given.items() if table is not None
    }
    if not varied:
        raise InputError("give mean, variance, prevalence or cost, with a row for each variation.")
    count = len(np.atleast_1d(next(iter(varied.values()))))
    for name, table in varied.items():
        if table.shape != (shape := (max(count, 1), *getattr(params, name).shape)):
            raise InputError(f"{name} must have the shape {shape}, not {table.shape}.")
        if name != "mean":
            checks.within(name, table, 0, max_ndim=3)
    if prevalence is not None and abs(varied["prevalence"].sum(axis=1) - 1).max() > 1e-6:
        raise InputError("each row of prevalence must sum to 1.")
    if mean is not None and not params.layout.family.has_sd:
        params.layout.family.check(varied["mean"].ravel())
        varied.setdefault("variance", params.variance_at(varied["mean"]))

    batching = Batching.of(params.layout.shape)
    lanes, fixed = batching.lanes(params.mean.size, count), as_float64((batching, target, params))
    example = {name: table[:1].repeat(lanes, axis=0) for name, table in varied.items()}
    with own_settings():
        program = batching.program(_solve_chunk).compile(*fixed, example)
    step = _CHUNKS_FOR_A_THREAD * lanes

    def solved(first: int) -> chex.ArrayTree:
        own = {name: table[first : first + step] for name, table in varied.items()}
        return in_fixed_batches(functools.partial(program, *fixed), own, lanes)

    parts = [solved(0)]
    with ThreadPoolExecutor(usable_cores()) as pool:
        parts += pool.map(solved, range(step, count, step))
    found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    if len(failed := np.flatnonzero(~found.converged)):
        warn_of([f"{len(failed):,} of {count:,} solves failed, the first at index {failed[0]}."])
    return found
