"""The shares that a design tends to."""

import numpy as np
from jax import Array

from jaxcara.errors import SolveError
from jaxcara.hints import Floats
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, truth_of
from jaxcara.procedures.adaptive import Estimating
from jaxcara.procedures.biased_coin import BiasedCoin
from jaxcara.procedures.procedure import Procedure, checked_procedure
from jaxcara.targets.planning import solve
from jaxcara.targets.target import Target
from jaxcara.theory.by_procedure import theory_of
from jaxcara.theory.endless import aim_of, estimated_target
from jaxcara.tracing.compiling import run_once

_MAX_ROUNDS = 500


def as_design(design: Procedure | Target) -> Procedure:
    """Take a bare target as the default biased coin that aims at it."""
    return BiasedCoin(design) if isinstance(design, Target) else checked_procedure(design)


def floored(design: Procedure, allocation: Array, params: Parameters) -> Array:
    """Return the shares that a design with this target reaches, given its floor."""
    return theory_of(design).floored(allocation, params)


def _next_round(design: Estimating, params: Parameters, allocation: Array) -> Array:
    return floored(design, estimated_target(design, params, allocation), params)


def limit(design: Procedure, params: Parameters) -> tuple[Floats, list[str]]:
    """Return the long-run shares, and a note for each reason why they are not the target."""
    design, params, rows = design.for_trial(params)._own_view(params)
    allocation, notes = _own_limit(design, params)
    return allocation[rows], notes


def _own_limit(design: Procedure, params: Parameters) -> tuple[Floats, list[str]]:
    target = np.asarray(solve(aim_of(design), params).allocation)
    has_floor = design._adaptive_settings.floor is not None
    allocation = run_once(floored, design, target, params) if has_floor else target
    if np.isnan(allocation).any():
        raise SolveError("the urn's shares do not converge under its floor in this scenario.")
    notes = []
    if abs(allocation - target).max() > 1e-9:
        notes.append("The design's floor keeps the shares from reaching the target.")
    if not theory_of(design).fit_can_move_limit(params):
        return allocation, notes

    # A wrong model's fit depends on the shares, which depend on the fit. Find the fixed point.
    first = allocation
    for round_number in range(_MAX_ROUNDS):
        change = run_once(_next_round, design, params, allocation) - allocation
        change[params.prevalence == 0] = 0
        if not abs(change).max() > 1e-9:
            break
        allocation = allocation + change / (1 + round_number // 10)
    if not abs(change).max() <= 1e-6:
        raise SolveError(
            "the design's shares do not converge under its estimator in this scenario."
        )
    gap = abs(allocation - first).max()
    if gap > 1e-6:
        notes.append(
            "The design's estimator, or its pooling of variances, does not fit this scenario, so "
            f"its shares tend to a limit that is up to {gap:.2g} from the target."
        )
    return allocation, notes


def left_out(scenario: Scenario | Parameters, *but: str) -> list[str]:
    """Warn of the scenario's complications that a formula ignores, other than those in `but`."""
    parts = " and ".join(part for part in truth_of(scenario).complications if part not in but)
    if not parts:
        return []
    return [f"The large-sample formulas leave out this scenario's {parts}: simulate."]
