"""Power and sample size of the Wald test, at a design's long-run shares."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.inference.statistics import equality_chi_square
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.model.scenario import Scenario, parameters_of
from jaxcara.procedures.procedure import Procedure
from jaxcara.simulation.characteristics import critical_value
from jaxcara.targets.target import Target
from jaxcara.theory.limits import as_design, left_out, limit
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.extremes import sound_extremes

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(48)


class Signal(NamedTuple):
    """The noncentrality for one patient, and the variance that chance strata add to its root."""

    strength: Any
    wobble: Any


@sound_extremes
def signal(allocation: Array, params: Parameters) -> Signal:
    is_present = params.prevalence[:, None] > 0
    # An arm that a stratum never gets leaves no information; the clip keeps that differentiable.
    per_patient = positive_variance(params.variance) / allocation.clip(1e-30)
    variance = params.prevalence @ jnp.where(is_present, per_patient, 0)
    effects = params.mean - params.mean[:, -1:]
    overall = params.prevalence @ effects
    # Effects that cancel over the strata leave only rounding error.
    overall = jnp.where(abs(overall) > 1e-14 * (params.prevalence @ abs(effects)), overall, 0)
    strength, slope = jax.value_and_grad(sound_extremes(equality_chi_square))(overall, variance)
    spread = params.prevalence @ ((effects - overall) @ slope) ** 2
    return Signal(strength, spread / (4 * jnp.where(strength > 0, strength, 1)))


def has_effect(params: Parameters) -> bool:
    return bool(run_once(signal, np.ones(params.layout.shape), params).strength > 0)


def acceptance_table(arms: int, alpha: float) -> Any:
    """P(chi-square on arms - 1 + 2j degrees of freedom is below the critical value), for each j."""
    from scipy.special import gammainc

    half = critical_value(arms, alpha) / 2
    return gammainc((arms - 1) / 2 + np.arange(64 * math.ceil(1 + half / 16)), half)


def chance_to_miss(found: Signal, patients: Any, table: Array) -> Array:
    """One minus the power. A noncentral chi-square is a Poisson mixture of central ones."""
    root = jnp.sqrt(patients * found.strength + 1e-300) + jnp.sqrt(found.wobble + 1e-300) * _NODES
    rate, j = (root**2 / 2)[:, None], jnp.arange(len(table))
    mixture = jnp.exp(j * jnp.log(rate) - rate - gammaln(j + 1.0))
    return mixture @ table @ (_NODE_WEIGHTS / _NODE_WEIGHTS.sum())


def power_at(allocation: Array, params: Parameters, patients: Any, table: Array) -> Array:
    return 1 - chance_to_miss(signal(allocation, params), patients, table)


def power(
    design: Procedure | Target,
    scenario: Scenario | Parameters,
    *,
    patients: int,
    alpha: float = 0.05,
) -> float:
    """The large-sample power of the Wald test that `simulate` uses. See `sample_size`.

    Example:
        >>> round(jc.power(jc.targets.balanced(), jc.Scenario([[0.5, 0]]), patients=168), 3)
        0.9
    """
    params = parameters_of(scenario)
    patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
    table = acceptance_table(params.layout.arms, checks.within("alpha", alpha, 0, 1, "()"))
    allocation, notes = limit(as_design(design), params)
    warn_of(notes + left_out(scenario))
    return float(run_once(power_at, allocation, params, float(patients), table))


def sample_size(
    design: Procedure | Target,
    scenario: Scenario | Parameters,
    *,
    power: float = 0.9,
    alpha: float = 0.05,
) -> int:
    """The patients at which the Wald test of the weighted mean difference reaches this power.

    For two arms it is (z(alpha / 2) sqrt(V) + z(1 - power) sqrt(V + H))^2 / effect^2, rounded up.
    V sums prevalence * variance / share over the cells, at the design's long-run shares. H, the
    variance of the effect between strata, is ours. More arms use the noncentral chi-square.
    It leaves out the burn-in and the shares' spread, so confirm it with `simulate`.

    Source: Feng and Hu, (11) to (14). The example is from its Table 1.

    Raises:
        InputError: No number of patients within the limit is enough.

    Example:
        >>> scenario = jc.Scenario([[0.1, 0.2]], response="binary", costs=[0.1, 0.2])
        >>> jc.sample_size(jc.targets.cost(0), scenario, power=0.9)
        531
    """
    params, alpha = parameters_of(scenario), checks.within("alpha", alpha, 0, 1, "()")
    goal = checks.within("power", power, alpha, 1, "()")
    allocation, notes = limit(as_design(design), params)
    warn_of(notes + left_out(scenario))
    found = run_once(signal, allocation, params)
    if found.strength == 0:
        raise NoSize("the arms' weighted means are equal, so no trial has that power.")
    if params.layout.arms == 2:
        z = NormalDist().inv_cdf
        root = max(z(goal) * math.sqrt(1 + found.wobble) - z(alpha / 2), 0)
    else:
        root = _needed_root(found.wobble, 1 - goal, acceptance_table(params.layout.arms, alpha))
    size = root**2 / float(found.strength)
    if size > checks.MAX_PATIENTS:
        is_starved = (allocation[params.prevalence > 0] == 0).any()
        why = "an arm gets no patients in a stratum" if is_starved else "the effect is too small"
        raise NoSize(f"that power needs over {checks.MAX_PATIENTS:,} patients: {why}.")
    return max(math.ceil(size), params.layout.arms)


class NoSize(InputError):
    """The question is sound, but no trial answers it."""


def _needed_root(wobble: Any, miss: float, table: Any) -> float:
    from scipy.optimize import brentq

    def excess(root: float) -> float:
        return float(run_once(chance_to_miss, Signal(1.0, wobble), root**2, table)) - miss

    return 0.0 if excess(0) <= 0 else brentq(excess, 0, 100 * math.sqrt(1 + wobble))
