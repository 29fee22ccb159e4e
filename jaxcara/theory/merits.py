"""An allocation's efficiency, ethical gain and cost in a scenario."""

import jax.numpy as jnp
from jax import Array

from jaxcara.hints import Values
from jaxcara.model.parameters import Parameters
from jaxcara.plain_data import Record
from jaxcara.targets.compromise import ethical_gain
from jaxcara.targets.ethics import ethical_efficiency, mean_response
from jaxcara.targets.information import inefficiency, name_of, reads_models, usual_information
from jaxcara.targets.target import Criterion, Target
from jaxcara.tracing.compiling import run_once


def merits(allocation: Array, params: Parameters, information: Criterion) -> dict[str, Array]:
    # Unless the arms share a model, one that is never given leaves no information.
    is_estimable = (allocation > 0).all() | reads_models(information, params)
    efficiency = jnp.where(is_estimable, 1 / inefficiency(information, allocation, params), 0)
    return {
        "efficiency": efficiency,
        "inferential_loss": 1 - efficiency,
        "ethical_efficiency": ethical_efficiency(allocation, params),
        "ethical_gain": ethical_gain(allocation, params, information),
        "mean_response": mean_response(allocation, params),
        "mean_cost": params.prevalence @ allocation @ params.cost,
    }


def _with_weight(
    target: Target, allocation: Array, params: Parameters, information: Criterion
) -> dict[str, Array | None]:
    return {**merits(allocation, params, information), "weight": target.ethical_weight(params)}


def target_merits(target: Target, allocation: Values, params: Parameters) -> Record:
    """Efficiency is by the target's own information criterion, or by the usual one."""
    information = target.information_criterion() or usual_information(params)
    found = run_once(_with_weight, target, allocation, params, information)
    return {**found, "information": name_of(information)}
