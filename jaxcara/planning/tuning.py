"""Tune a target by gradient: the best outcome for the trial's patients at a stated power."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError, SolveError, warn_of
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.model.truth import Truth
from jaxcara.planning.forecast import Forecast
from jaxcara.planning.rejection import Demand, chance_to_miss
from jaxcara.planning.settings import Setting, find_setting, with_value
from jaxcara.planning.signal import Population, signal
from jaxcara.procedures.procedure import Procedure, checked_procedure, outline_of
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import simulate
from jaxcara.targets.ethics import mean_response
from jaxcara.theory.limits import aim_of, floored
from jaxcara.tracing.compiling import run_once

# Power need not be monotone in a setting, so the search starts from several places.
_STARTS = 9
_STEPS = 55
_MOST_ROUNDS = 4


@dataclasses.dataclass(frozen=True)
class Tuning:
    """A tuned design. The mappings have an entry for each scenario.

    Attributes:
        design: The design with the value in place.
        setting: The name of what was tuned.
        value: Its best value.
        power: The power, as in `jc.power`.
        mean_response: The expected response of a patient, at the long-run shares.
        simulations: The simulations that check it.
        confirmed: False if a simulated power is over two Monte Carlo errors below the goal. None
            if nothing was simulated.
        analysis: The test whose power was kept.
    """

    design: Procedure
    setting: str
    value: float
    power: dict[str, float]
    mean_response: dict[str, float]
    simulations: dict[str, Simulation] = dataclasses.field(repr=False)
    confirmed: bool | None
    warnings: tuple[str, ...]
    analysis: Method | None = None


@functools.cache
def _search(position: int, is_logarithmic: bool) -> Callable[..., Any]:
    """Return a search that gives the value, powers and mean responses of every point it visits."""
    import optax

    # The gradient is the outcome's where the power holds, and the power's where it does not.
    # Shrinking steps along its sign close in on that edge as well as on a smooth peak.
    optimizer = optax.sign_sgd(optax.exponential_decay(1 / _STARTS, 1, 0.7))

    def search(design: Procedure, analysis: Method, cases: Any, bounds: Array, goal: Array) -> Any:
        low, high = jnp.log(bounds) if is_logarithmic else bounds

        def loss(place: Array) -> tuple[Array, Any]:
            value = low + place * (high - low)
            value = jnp.exp(value) if is_logarithmic else value
            tried = with_value(design, position, value)

            def outcome(population: Population, demand: Demand) -> tuple[Array, Array]:
                params = population.params
                shares = floored(tried, aim_of(tried)(params), params)
                miss = chance_to_miss(analysis, signal(analysis, shares, population), demand)
                return miss, mean_response(shares, params)

            miss, response = jax.vmap(outcome)(*cases)
            harm = -cases[0].params.layout.direction * response.mean()
            visit = {"value": value, "power": 1 - miss, "response": response, "harm": harm}
            worst = miss[miss.argmax()]
            return jnp.where(1 - worst >= goal, harm, worst), visit

        def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Any]:
            place, state = carry
            slope, visit = jax.jacfwd(loss, has_aux=True)(place)
            change, state = optimizer.update(jnp.nan_to_num(slope), state)
            return (jnp.clip(place + change, 0, 1), state), visit

        def descend(place: Array) -> Any:
            return lax.scan(step, (place, optimizer.init(place)), length=_STEPS)[1]

        visits = jax.vmap(descend)(jnp.linspace(0, 1, _STARTS))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), visits)

    return search


def tune(
    design: Procedure,
    scenarios: Scenario | Sequence[Scenario] | Mapping[str, Scenario],
    *,
    patients: int,
    power: float = 0.9,
    setting: str | None = None,
    bounds: Sequence[float] | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
    trials: int = 10_000,
    seed: int = 0,
) -> Tuning:
    """Find the setting with the best mean response that keeps this power in every scenario.

    The mean is over the scenarios, equally weighted. optax searches on the power by formula,
    with gradients through the solver. Then the tuned design is simulated, to check it.

    Args:
        design: A design with a target.
        scenarios: The truths in which the power must hold. A null cannot be among them.
        patients: The size of the trial.
        power: The least power.
        setting: A number of the target, such as "weight", "weight.scale", "efficiency" or "floor",
            or a keyword bound by `jax.tree_util.Partial`. The default is the ethical weight, or
            what sets it.
        bounds: The lowest and highest value to try. Only `threshold` and your own need them.
        alpha: The level of the test.
        analysis: As in `jc.simulate`.
        trials: The trials of the check, for each scenario. With 0 there is no check.
        seed: The seed of the check.

    Raises:
        InputError: No value gives that power. The message has the most that can be had.

    Example:
        >>> design = jc.procedures.BiasedCoin(jc.targets.compound_loss("D", 0.5))
        >>> tuned = jc.tune(design, jc.Scenario([[0.5, 0]]), patients=200, power=0.9, trials=0)
        >>> tuned.setting, round(tuned.value, 3)
        ('weight', 0.615)
    """
    design, named = checked_procedure(design), _named(scenarios)
    patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
    trials = checks.whole("trials", trials, 0, checks.MAX_TRIALS)
    alpha = checks.within("alpha", alpha, 0, 1, "()")
    goal = checks.within("power", power, alpha, 1, "()")
    truths = [scenario.truth for scenario in named.values()]
    found = find_setting(design, setting, bounds, truths[0].params.layout.arms)
    if losses := [truth.missing for truth in truths if truth.missing is not None]:
        # One test must serve all scenarios, so it is that of the fewest responses.
        outline = outline_of(design, truths[0].params.layout, patients, np.array(losses))
        analysis = checked_analysis(analysis).for_trial(outline)
    forecasts = [Forecast(design, truth, analysis, alpha) for truth in truths]
    notes = list(dict.fromkeys(note for forecast in forecasts for note in forecast.notes))

    method, span = forecasts[0].analysis(patients), np.array([found.low, found.high])
    search, cases = _search(found.leaf, found.is_logarithmic), _cases(forecasts, truths, patients)
    # A test's freedom and critical value can move with the shares, so search until they settle.
    for _ in range(_MOST_ROUNDS):
        visits = run_once(search, design, method, cases, span, goal)
        best = _best(visits, goal, found, list(named), patients)
        value = float(np.clip(visits["value"][best], *span))
        tuned, before = with_value(design, found.leaf, value), cases[1]
        if forecasts[0].has_fixed_demand(patients):
            break
        cases = _cases([Forecast(tuned, t, analysis, alpha) for t in truths], truths, patients)
        if np.allclose(cases[1][:2], before[:2], rtol=1e-4):
            break
    if np.nanmax(visits["harm"]) - np.nanmin(visits["harm"]) <= 1e-13 * abs(visits["harm"][best]):
        notes.append(f"The mean response does not depend on {found.name} in these scenarios.")
    elif np.isclose(value, span, rtol=1e-9, atol=0).any():
        notes.append(
            f"The best {found.name} is at the end of its range: power is not what limits it."
        )

    options: dict[str, Any] = {"patients": patients, "trials": trials, "seed": seed, "alpha": alpha}
    options["analysis"] = analysis
    checked = {
        name: simulate(tuned, scenario, keep_trials=False, **options)
        for name, scenario in (named.items() if trials else ())
    }
    short = _shortfalls(checked, goal)
    return Tuning(
        tuned,
        found.name,
        value,
        dict(zip(named, visits["power"][best].tolist(), strict=True)),
        dict(zip(named, visits["response"][best].tolist(), strict=True)),
        checked,
        not short if trials else None,
        warn_of(notes + short),
        method,
    )


def _cases(forecasts: list[Forecast], truths: list[Truth], patients: int) -> Any:
    """Each scenario's population and demand, stacked."""
    demands = [forecast.demand(patients) for forecast in forecasts]
    if None in demands:
        raise InputError(f"with {patients:,} patients the test has no statistic. Enrol more.")
    cases = zip(map(Population.of, truths), demands, strict=True)
    return jax.tree.map(lambda *leaves: np.stack(np.broadcast_arrays(*leaves)), *cases)


def _named(scenarios: Any) -> dict[str, Scenario]:
    if not isinstance(scenarios, Mapping):
        listed = scenarios if isinstance(scenarios, Sequence) else [scenarios]
        scenarios = {f"scenario {i + 1}": scenario for i, scenario in enumerate(listed)}
    if len({checked_scenario(scenario).params.layout for scenario in scenarios.values()}) != 1:
        raise InputError("give one or more scenarios, all with the same arms, strata and response.")
    return dict(scenarios)


def _best(visits: Any, goal: float, setting: Setting, names: list[str], patients: int) -> int:
    least = np.nan_to_num(visits["power"].min(axis=1), nan=-1)
    if least.max() < 0:
        raise SolveError(f"the target could not be solved at any value of {setting.name}.")
    if least.max() < goal:
        top = least.argmax()
        hardest = names[visits["power"][top].argmin()]
        raise InputError(
            f"a power of {goal:g} cannot be had with {patients:,} patients. The most is "
            f"{np.floor(1000 * least[top]) / 1000:.3f}, in {hardest!r}, "
            f"at {setting.name} = {visits['value'][top]:.4g}. Ask for less, or enrol more."
        )
    return int(np.where(least >= goal, visits["harm"], np.inf).argmin())


def _shortfalls(checked: dict[str, Simulation], goal: float) -> list[str]:
    return [
        f"In {name!r} the simulated power, {result.rejection_rate:.4f} (Monte Carlo error "
        f"{result['rejection'].error:.4f}), falls short of {goal:g}. The formula leaves out the "
        "noise of a finite trial: tune again for a higher power."
        for name, result in checked.items()
        if result.falls_short_of(goal)
    ]
