"""The value and the gradient of any function of a trial's results, for a user's own search."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario, named_scenarios
from jaxcara.procedures.procedure import Procedure, checked_procedure
from jaxcara.search.goal import Means
from jaxcara.search.gradient import Gradient, gradient
from jaxcara.search.settings import direction_of, settings_to_move
from jaxcara.simulation.own_metrics import OwnMetrics
from jaxcara.tracing.settings import own_settings

Design = TypeVar("Design", bound=Procedure)


def _by_chain_rule(found: Gradient, by_mean: Mapping[str, Array], setting: str) -> float:
    # A measure that the objective does not read may be undefined.
    terms = (
        np.where(np.asarray(weight) == 0, 0, weight * np.asarray(found[name][setting].value))
        for name, weight in jax.tree.map(np.asarray, dict(by_mean)).items()
    )
    return float(sum(term.sum() for term in terms))


def value_and_grad(
    objective: Callable[..., Array],
    design: Design,
    scenarios: Scenario | Sequence[Scenario] | Mapping[str, Scenario],
    *,
    patients: int,
    setting: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
    metrics: OwnMetrics | None = None,
    exact: bool | None = None,
    trials: int = 10_000,
    seed: int = 0,
) -> tuple[float, Design]:
    """Evaluate a function of a design's operating characteristics, and differentiate it.

    The measures' derivatives are those of `jc.gradient`, which describes the other arguments. The
    chain rule joins them to the objective's own. In a simulated search, give each step a new seed.

    Args:
        objective: A JAX function that gives one number. It takes an argument for each scenario, in
            their order: the mean of each measure of `jc.simulate`, by name.
        design: One of `jc.procedures`, or your own. A setting can be any pytree of numbers.
        scenarios: One or several.

    Returns:
        The value, and a copy of the design with the derivative in place of each number. It is 0
        for a number that `setting` leaves out. Hand its fields to optax.

    Example:
        >>> scenario = jc.Scenario([[0.8, 0.3]], response="binary")
        >>> design = jc.procedures.Complete([1, 1])
        >>> value, grad = jc.value_and_grad(lambda m: m["failures"], design, scenario, patients=40)
        >>> round(value, 9), grad.ratio.round(9)  # 40 (0.2 + 0.7) / 2, and 40 (0.3 - 0.8) / 4
        (18.0, array([-5.,  5.]))
    """
    checked_procedure(design)
    checks.function("objective", objective)
    named = named_scenarios(scenarios)
    found = [
        gradient(
            design,
            scenario,
            patients=patients,
            setting=setting,
            alpha=alpha,
            analysis=analysis,
            metrics=metrics,
            exact=exact,
            trials=trials,
            seed=seed,
        )
        for scenario in named.values()
    ]

    def of_means(means: list[dict[str, Array]]) -> Array:
        return checks.returned("the objective", objective, (), *map(Means, means)).astype(float)

    means = [{name: own.mean for name, own in each.result.measures.items()} for each in found]
    with own_settings():
        value, by_mean = jax.value_and_grad(of_means)(jax.tree.map(jax.numpy.asarray, means))
    leaves, structure = jax.tree.flatten(design)
    slopes: list[Floats] = [np.zeros(np.shape(leaf)) for leaf in leaves]
    for each in settings_to_move(design, setting, len(found[0].result.scenario.arms)):
        slope = sum(_by_chain_rule(*pair, each.name) for pair in zip(found, by_mean, strict=True))
        for total, direction in zip(slopes, direction_of(design, each), strict=True):
            total += slope * direction
    if not np.isfinite([value, *map(np.sum, slopes)]).all():
        raise InputError("the objective or its derivative is not finite. Is a measure undefined?")
    return float(value), jax.tree.unflatten(structure, slopes)
