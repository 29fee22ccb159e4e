"""The shares that a design tends to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.errors import InputError, SolveError
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import CellMeans
from jaxcara.model.parameters import Floats, Parameters
from jaxcara.model.scenario import Scenario, truth_of
from jaxcara.procedures.adaptive import Adaptive, Estimating
from jaxcara.procedures.biased_coin import BiasedCoin
from jaxcara.procedures.procedure import Procedure, checked_procedure, known_aim
from jaxcara.procedures.urn import Urn
from jaxcara.targets.planning import solve
from jaxcara.targets.target import Target
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.extremes import sound_extremes
from jaxcara.tracing.pytrees import overrides

# An arm with a smaller share than this is, for the theory, never given.
NEGLIGIBLE_SHARE = 1e-5
ENDLESS = 1e14
_MOST_ROUNDS = 500
_MOST_URN_ROUNDS = 1_000_000


def as_design(design: Procedure | Target) -> Procedure:
    return BiasedCoin(design) if isinstance(design, Target) else checked_procedure(design)


def aim_of(design: Procedure) -> Target:
    target = known_aim(design)
    if target is None and design.aim() is not None:
        raise InputError(
            f"{type(design).__name__} does not allocate as its parent class does, so its long-run "
            "shares are not known. Simulate it, or write its own method aim."
        )
    if target is None:
        raise InputError("the design has no target, so its long-run shares are not known.")
    return target


def endless_data(params: Parameters, allocation: Array) -> TrialData:
    """The data of a trial so long that its moments are the scenario's."""
    counts = ENDLESS * params.prevalence[:, None] * allocation.clip(NEGLIGIBLE_SHARE / 10)
    squares = (counts - 1).clip(0) * params.variance
    data = TrialData(counts, counts, params.mean, squares, params.cost, params.grid, params.layout)
    if not params.layout.family.is_censored:
        return data
    events = counts * params.mean**2 / params.variance
    return data.with_exposure(events, events * params.mean)


@sound_extremes
def estimated_target(design: Estimating, params: Parameters, allocation: Array) -> Array:
    """The target at the design's own estimates, after an endless trial with these shares."""
    return aim_of(design)(design.estimates(endless_data(params, allocation), smoothed=False))


def floored(design: Procedure, allocation: Any, params: Parameters) -> Array:
    """The shares that a design with this target reaches, given its floor."""
    if not isinstance(design, Adaptive) or design.floor is None:
        return allocation
    first = design.floored(allocation, params.layout)
    if design.added_balls(first, params) is None:
        return first

    # The patients whom the floor sends to an arm add that arm's balls, which moves all shares.
    def advance(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        balls: Any = design.added_balls(state[0], params)
        change = design.floored(balls, params.layout) - state[0]
        return state[0] + change / 2, abs(change).max(), state[2] + 1

    shares, change, _ = lax.while_loop(
        lambda state: (state[1] > 1e-13) & (state[2] < _MOST_URN_ROUNDS), advance, (first, 1.0, 0)
    )
    return shares * jnp.where(change < 1e-9, 1, jnp.nan)


def _next_round(design: Estimating, params: Parameters, allocation: Array) -> Array:
    return floored(design, estimated_target(design, params, allocation), params)


def _fit_can_move_limit(design: Estimating, params: Parameters) -> bool:
    if isinstance(design, Urn) and (design.is_informed or not design.has_target):
        return False
    pools = params.layout.family.has_sd and design.variance not in (None, "cell")
    return pools or not isinstance(design.estimator, CellMeans) or overrides(design.estimator)


def limit(design: Procedure, params: Parameters) -> tuple[Floats, list[str]]:
    """Return the long-run shares, and a note for each reason why they are not the target."""
    design.for_trial(params)
    target = np.asarray(solve(aim_of(design), params).allocation)
    has_floor = isinstance(design, Adaptive) and design.floor is not None
    allocation = run_once(floored, design, target, params) if has_floor else target
    if np.isnan(allocation).any():
        raise SolveError("the urn's shares do not settle under its floor in this scenario.")
    notes = []
    if abs(allocation - target).max() > 1e-9:
        notes.append("The design's floor keeps the shares from reaching the target.")
    if not isinstance(design, Estimating) or not _fit_can_move_limit(design, params):
        return allocation, notes

    # A wrong model's fit depends on the shares, which depend on the fit.
    first = allocation
    for round_number in range(_MOST_ROUNDS):
        change = run_once(_next_round, design, params, allocation) - allocation
        change[params.prevalence == 0] = 0
        if not abs(change).max() > 1e-9:
            break
        allocation = allocation + change / (1 + round_number // 10)
    if not abs(change).max() <= 1e-6:
        raise SolveError("the design's shares do not settle under its estimator in this scenario.")
    gap = abs(allocation - first).max()
    if gap > 1e-6:
        notes.append(
            "The design's estimator, or its pooling of variances, does not fit this scenario, so "
            f"its shares tend to a limit that is up to {gap:.2g} from the target."
        )
    return allocation, notes


def left_out(scenario: Scenario | Parameters, *but: str) -> list[str]:
    parts = " and ".join(part for part in truth_of(scenario).complications if part not in but)
    return [f"The large-sample formulas leave out this scenario's {parts}: simulate."] * bool(parts)
