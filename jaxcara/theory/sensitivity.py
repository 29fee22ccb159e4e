"""How a target moves with each assumption."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Floats
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, parameters_of, some_strata
from jaxcara.targets.planning import solve
from jaxcara.targets.target import Target
from jaxcara.theory.smoothness import is_smooth, ties_in_words
from jaxcara.tracing.compiling import run_once

_MAX_CELLS = 2048


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """Derivatives of a target. The first two axes are its `[strata, arms]`.

    They are NaN in a stratum where the target has a kink or a jump.

    Attributes:
        mean: By each mean, `[..., strata, arms]`. Unless the response is normal, the variance
            moves with it, at a fixed chance of an event.
        variance: By each variance, `[..., strata, arms]`, for a normal response; otherwise None.
        prevalence: By each prevalence, `[..., strata]`, as the others shrink in proportion.
        cost: By each cost, `[..., arms]`.
    """

    allocation: Floats
    mean: Floats
    variance: Floats | None
    prevalence: Floats
    cost: Floats
    warnings: tuple[str, ...]


def _jacobians(target: Target, params: Parameters) -> tuple[dict[str, Array], Array]:
    family = params.layout.family

    def allocation(inputs: dict[str, Array]) -> Array:
        moved = inputs | {"prevalence": inputs["prevalence"] / inputs["prevalence"].sum()}
        if not family.has_sd:
            moved["variance"] = params.variance_at(inputs["mean"])
        return target(params.replace(**moved))

    point = {name: getattr(params, name) for name in ("mean", "variance", "prevalence", "cost")}
    value, linear = jax.linearize(allocation, point)
    scales = point | {"mean": jnp.sqrt(params.variance)}
    jacobians = jax.jacrev(linear)(point)
    # Above, a prevalence rises by 1 - p for each unit added before the rescaling.
    rest = 1 - params.prevalence
    jacobians["prevalence"] *= jnp.where(rest > 0, 1 / rest, 0)
    return jacobians, is_smooth(allocation, point, value, linear, scales)


def sensitivity(target: Target, scenario: Scenario | Parameters) -> Sensitivity:
    """Differentiate a target with respect to every mean, variance, prevalence and cost.

    Example:
        >>> slopes = jc.sensitivity(jc.targets.cost(0), jc.Scenario([[1, 0]]))
        >>> slopes.variance[0, 0], slopes.cost[0, 0]
        (array([[ 0.125, -0.125]]), array([-0.125,  0.125]))
    """
    params = parameters_of(scenario)
    if params.layout.family.likelihood is not None:
        raise InputError(
            f"sensitivity moves means and variances, which the {params.layout.family.name} model "
            "does not have as parameters. Solve the target in several scenarios."
        )
    if params.mean.size > _MAX_CELLS:
        raise InputError(
            f"sensitivity takes up to {_MAX_CELLS:,} cells (strata times arms), not "
            f"{params.mean.size:,}. Use jax.jvp on the target for single directions."
        )
    allocation = np.asarray(solve(target, params).allocation)
    slopes, smooth = jax.tree.map(np.asarray, run_once(_jacobians, target, params))
    for table in slopes.values():
        smooth &= np.isfinite(table).reshape(len(table), -1).all(axis=1)
    for table in slopes.values():
        table[~smooth] = np.nan
    if not params.layout.family.has_sd:
        slopes["variance"] = None
    note = "The target has a kink or a jump here, so it has no derivative in "
    note += f"{some_strata(scenario, ~smooth)}{ties_in_words(scenario)}."
    notes = [] if smooth.all() else [note]
    return Sensitivity(allocation, **slopes, warnings=warn_of(notes))
