"""A target's best setting by the large-sample power: where a search on the finite trial starts."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.errors import InputError, SolveError
from jaxcara.inference.method import Method
from jaxcara.model.ranges import Range
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.settings import Setting, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.sizing.fixed_sample import FixedSampleFormula
from jaxcara.sizing.noncentrality import Population, noncentrality
from jaxcara.sizing.rejection import CriticalRegion, type_two_error
from jaxcara.targets.ethics import mean_response
from jaxcara.theory.endless import aim_of
from jaxcara.theory.limits import floored
from jaxcara.tracing.compiling import run_once

# Power need not be monotone in a setting, so the search starts from several positions.
_STARTS = 9
_STEPS = 55
_MOST_ROUNDS = 4


class Proposal(NamedTuple):
    """The best value with the power, or if none has it, the one with the highest power.

    It `is_flat` if the mean response does not depend on the setting.
    """

    value: float
    is_flat: bool


class _Point(NamedTuple):
    """A value, its power in each scenario, and its mean response, signed so that less is better."""

    value: Array
    power: Array
    harm: Array


# A position, and the optimizer's state.
_Carry = tuple[Array, chex.ArrayTree]
# Each scenario's population and critical region, stacked along a first axis.
_Cases = tuple[Population, CriticalRegion]


def moves_the_formula(setting: Setting) -> bool:
    """Whether it is one real number that moves the long-run shares."""
    is_one_real = not (setting.entry or setting.is_whole)
    return is_one_real and (setting.of_target or setting.is_our("floor", "design.floor"))


@functools.cache
def _search(setting: Setting) -> Callable[..., _Point]:
    """Return a search that gives every point that it visits."""
    import optax

    is_logarithmic = setting.is_logarithmic

    # The gradient is the response's where the power holds, and the power's where it does not.
    # Shrinking steps along its sign close in on that edge as well as on a smooth peak.
    optimizer = optax.sign_sgd(optax.exponential_decay(1 / _STARTS, 1, 0.7))

    def search(
        design: Procedure, analysis: Method, cases: _Cases, bounds: Array, goal: Array
    ) -> _Point:
        low, high = jnp.log(bounds) if is_logarithmic else bounds

        def loss(position: Array) -> tuple[Array, _Point]:
            value = low + position * (high - low)
            value = jnp.exp(value) if is_logarithmic else value
            tried = with_values(design, [setting], [value])

            def outcome(population: Population, region: CriticalRegion) -> tuple[Array, Array]:
                params = population.params
                shares = floored(tried, aim_of(tried)(params), params)
                miss = type_two_error(analysis, noncentrality(analysis, shares, population), region)
                return miss, mean_response(shares, params)

            miss, response = jax.vmap(outcome)(*cases)
            harm = -cases[0].params.layout.direction * response.mean()
            point = _Point(value, 1 - miss, harm)
            worst = miss[miss.argmax()]
            return jnp.where(1 - worst >= goal, harm, worst), point

        def step(carry: _Carry, _: None) -> tuple[_Carry, _Point]:
            position, state = carry
            slope, point = jax.jacfwd(loss, has_aux=True)(position)
            change, state = optimizer.update(jnp.nan_to_num(slope), state)
            return (jnp.clip(position + change, 0, 1), state), point

        def descend(position: Array) -> _Point:
            return lax.scan(step, (position, optimizer.init(position)), length=_STEPS)[1]

        points = jax.vmap(descend)(jnp.linspace(0, 1, _STARTS))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), points)

    return search


def formulas(
    design: Procedure, scenarios: Iterable[Scenario], run: Simulator
) -> list[FixedSampleFormula]:
    """In each scenario, the formula for the power of the trial that `run` would simulate."""
    return [FixedSampleFormula(design, each, run.analysis, run.alpha) for each in scenarios]


def propose(
    design: Procedure, setting: Setting, scenarios: list[Scenario], run: Simulator, goal: float
) -> Proposal:
    models, patients = formulas(design, scenarios, run), run.patients
    span, cases = np.array([setting.low, setting.high]), _cases(models, patients)
    # The program depends only on where the setting is in the design, and on its range's scale.
    kind = (1.0, 1e3) if setting.is_logarithmic else (0.0, 1.0)
    search = _search(setting._replace(value=0.0, range=Range(), low=kind[0], high=kind[1]))
    # A test's freedom and critical value can move with the shares, so search until they settle.
    for _ in range(_MOST_ROUNDS):
        points = run_once(search, design, run.analysis, cases, span, goal)
        least = np.nan_to_num(points.power.min(axis=1), nan=-1)
        if least.max() < 0:
            raise SolveError(f"the target could not be solved at any value of {setting.name}.")
        best = np.where(least >= min(goal, least.max()), points.harm, np.inf).argmin()
        value = float(np.clip(points.value[best], *span))
        if models[0].has_fixed_region(patients):
            break
        tuned, before = with_values(design, [setting], [value]), cases[1]
        cases = _cases(formulas(tuned, scenarios, run), patients)
        if np.allclose(cases[1][:2], before[:2], rtol=1e-4):
            break
    harm = np.asarray(points.harm)
    return Proposal(value, np.nanmax(harm) - np.nanmin(harm) <= 1e-13 * abs(harm[best]))


def _cases(models: list[FixedSampleFormula], patients: int) -> _Cases:
    regions = [model.region(patients) for model in models]
    if None in regions:
        raise InputError(f"with {patients:,} patients the test has no statistic. Enrol more.")
    cases = zip((model.population for model in models), regions, strict=True)
    return jax.tree.map(lambda *leaves: np.stack(np.broadcast_arrays(*leaves)), *cases)
