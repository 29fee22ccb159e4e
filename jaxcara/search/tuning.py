"""Tune a design: the best outcome for the trial's patients at a stated power and level."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxcara import checks
from jaxcara.engine.exactness import wants_exact_slopes
from jaxcara.errors import InputError, warn_of
from jaxcara.inference.hypotheses import has_effect, is_on_edge
from jaxcara.inference.intervals import rate_error
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.claims import Claims
from jaxcara.procedures.procedure import Procedure
from jaxcara.search import nulls, partial_nulls, thresholds
from jaxcara.search.calibration import exact_calibration
from jaxcara.search.candidates import (
    Candidate,
    Evaluator,
    ExactEvaluator,
    MonitoredEvaluator,
    SimulatedEvaluator,
)
from jaxcara.search.climbing import best_between, climb
from jaxcara.search.formula_search import formulas, moves_the_formula, propose
from jaxcara.search.levels import error_rate
from jaxcara.search.notes import FAILING_SOLVES, cost_of_few_trials
from jaxcara.search.settings import Setting, settings_to_search, values_in, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.results import Simulation
from jaxcara.sizing.applicability import check_judges_by_critical_value
from jaxcara.sizing.power import choose_power_model
from jaxcara.sizing.simulated import power_in
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.targets.ethics import mean_response

# Past this size, an exact search takes longer than a simulated one.
_EXACT_LIMIT = 100
# The starts that are spread along the first setting's range.
_SCANNED = 7
# A simulated search aims this many of its final Monte Carlo errors above the goal.
_MARGIN = 2
# The last stage of a simulated search runs this multiple of the trials.
_FINAL_TRIALS = 5


@dataclasses.dataclass(frozen=True)
class Tuning:
    """A tuned design. The mappings have an entry for each scenario with an effect.

    Attributes:
        design: The design with the values in place.
        setting: The name of the first setting.
        value: Its best value.
        power: The power by formula, as in `jc.power`. NaN with no target, looks or survival times.
        mean_response: The expected response of a patient: at the long-run shares, or if the design
            has no target, in the trial.
        simulations: Trials that the search never saw, at the critical value.
        confirmed: Whether the level and every power hold: exactly, or else within the Monte Carlo
            error of fresh trials. None if only the formula was used.
        analysis: The test to run, with its critical value.
        values: The best value of every setting, by name.
        critical_value: The one that holds the level: a chi-square, or with one side a z. With a
            monitor it is None, and the bounds are in `design.monitoring`.
        type_one_error: The highest level at it: over the whole null if the search was exact, and
            otherwise in fresh trials of the nulls, among which are the `partial_nulls`.
        exact_power: The power at it, if the search was exact.
        partial_nulls: As in `Calibration`.
        best_possible: If the search was exact, with up to 100 patients: the best mean response of
            any design with this power, level, critical value, burn-in and floor.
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
    values: dict[str, float] = dataclasses.field(default_factory=dict)
    critical_value: float | None = None
    type_one_error: float | None = None
    exact_power: dict[str, float] | None = None
    partial_nulls: dict[str, float] = dataclasses.field(default_factory=dict)
    best_possible: float | None = None


@dataclasses.dataclass(frozen=True)
class _Task:
    """What `tune` was asked, once checked. `effects` are the scenarios that must have the power."""

    design: Procedure
    settings: list[Setting]
    effects: dict[str, Scenario]
    partial_nulls: dict[str, Scenario]
    run: Simulator
    goal: float
    has_formula: bool

    @property
    def scenarios(self) -> list[Scenario]:
        return list(self.effects.values())

    def outcome(self, values: Sequence[float]) -> Tuning:
        """What the formulas say of these values."""
        design, notes = with_values(self.design, self.settings, values), list[str]()
        powers, responses = dict.fromkeys(self.effects, np.nan), {}
        models = formulas(design, self.scenarios, self.run) if self.has_formula else []
        for name, model in zip(self.effects, models, strict=False):
            powers[name] = model.power(self.run.patients).power
            responses[name] = float(mean_response(model.allocation, model.population.params))  # type: ignore[arg-type]
            notes += model.design_notes
        named = {each.name: value for each, value in zip(self.settings, values, strict=True)}
        first = self.settings[0].name, values[0]
        return Tuning(
            design, *first, powers, responses, {}, None, tuple(notes), self.run.analysis, named
        )

    def refusal(self, powers: Mapping[str, float], values: Mapping[str, float]) -> InputError:
        hardest = min(powers, key=powers.__getitem__)
        where = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        return InputError(
            f"a power of {self.goal:g} cannot be reached with {self.run.patients:,} patients. The "
            f"highest is {np.floor(1000 * powers[hardest]) / 1000:.3f}, in {hardest!r}, at "
            f"{where}. Ask for less, or enrol more."
        )


def tune(
    design: Procedure,
    scenarios: Scenario | Sequence[Scenario] | Mapping[str, Scenario],
    *,
    patients: int,
    power: float = 0.9,
    setting: str | Sequence[str] | None = None,
    bounds: Sequence[float] | Mapping[str, Sequence[float] | None] | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
    trials: int = 10_000,
    seed: int = 0,
    exact: bool | None = None,
    progress: Callable[[float], None] | None = None,
) -> Tuning:
    """Find the settings with the best mean response that keep this power in every scenario.

    The large-sample formula proposes a start. optax then searches the finite trial, in which every
    candidate has the critical value that holds its level: exactly over the whole null, or else by
    simulation in the nulls. The optimum is a local one. Fresh trials check it.

    With a monitor the search is simulated, its bounds move to hold the level as in `calibrate`, and
    the response is `horizon_response`, so that an early answer counts for those whom it spares.

    Args:
        design: One of `jc.procedures`.
        scenarios: Those with an effect must have the power, and count equally in the mean
            response. Those that are nulls must hold the level. If none is, each gives its own.
            Partial nulls must hold the family-wise error, as in `calibrate`.
        patients: The size of the trial.
        power: The least power.
        setting: A number of the design, or several: "weight", "weight.scale", "floor",
            "rule.gamma", "burn_in", "ratio[0]", or a keyword bound by `jax.tree_util.Partial`. An
            array's name stands for all its entries. The default is the ethical weight, or what
            sets it.
        bounds: The lowest and highest value to try, or such a pair by name. Weights, scales,
            floors and our rules' numbers need none.
        alpha: The level of the test.
        analysis: As in `jc.simulate`.
        trials: The trials of each scenario, in every step of a simulated search and in the check.
            With 0, only the formula is used.
        seed: The seed of the check. The search takes another.
        exact: True or False to insist. The default is exact where that can be, to 100 patients.
        progress: Called now and then with the fraction of the search that is done.

    Raises:
        InputError: No value gives that power. The message gives the highest power found.

    Example:
        >>> design = jc.procedures.BiasedCoin(jc.targets.compound_loss("D", 0.5))
        >>> tuned = jc.tune(design, jc.Scenario([[0.5, 0]]), patients=200, power=0.9, trials=0)
        >>> tuned.setting, round(tuned.value, 3)
        ('weight', 0.615)
    """
    named = nulls.named_scenarios(scenarios)
    trials = checks.whole("trials", trials, 0, checks.MAX_TRIALS)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    first, *others = (scenario.truth for scenario in named.values())
    spec = TrialSpec.of(design, first, patients, analysis, alpha, others)
    design, goal = spec.design, checks.within("power", power, spec.alpha, 1, "()")
    settings, test = settings_to_search(design, setting, bounds, spec.layout.arms), spec.analysis
    if design.monitoring is None:
        check_judges_by_critical_value(test)
    effects = _with_power(named, test, design)
    partial = partial_nulls.among(named, test, design.monitoring)
    given = {name: each for name, each in named.items() if is_on_edge(test, each.truth)}
    used = effects | given | partial if trials else effects
    why = "no overall effect" if test.sides == 2 else "no overall effect on the test's side"
    notes = [
        f"The scenario {name!r} has {why}, so it is left out." for name in named if name not in used
    ]
    if seed and not trials:
        notes.append("With 0 trials nothing is simulated, so the seed is not used.")

    run = Simulator(spec.patients, spec.alpha, test, trials, seed)
    has_formula = choose_power_model(design, spec.layout, test).is_differentiable
    # The formula's search varies the design as it is given, and not as it sees a part of the
    # strata.
    has_formula &= spec.design._own_view(spec.truth.params).params is spec.truth.params
    task = _Task(design, settings, effects, partial, run, goal, has_formula)
    first, *others = (each.truth for each in (effects | given).values())
    spec = TrialSpec(design, first, run.patients, other_truths=others)
    is_exact = wants_exact_slopes(exact, spec, _EXACT_LIMIT if trials else 0)
    proposed, flat = _propose(task)
    if trials or is_exact:
        own_nulls = nulls.on_edge(test, (given or effects).values())
        levels = nulls.distinct(own_nulls + nulls.around(test, effects.values()))
        tuned = _on_trials(task, proposed, levels, is_exact, progress or (lambda _: None))
    else:
        tuned = _by_formula_alone(task, proposed)
    notes += [f"The mean response does not depend on {name} in these scenarios." for name in flat]
    for each in settings:
        is_at_end = np.isclose(tuned.values[each.name], [each.low, each.high], 1e-9, 0).any()
        if (
            is_at_end
            and each.name not in flat
            and not each.is_our("monitoring.superiority")
            and tuned.confirmed is not False
        ):
            why = (
                "power is not what limits it"
                if len(settings) == 1
                else ("a wider range may do better")
            )
            notes.append(f"The best {each.name} is at the end of its range: {why}.")
    return dataclasses.replace(tuned, warnings=warn_of(dict.fromkeys([*notes, *tuned.warnings])))


def _with_power(named: dict[str, Scenario], test: Method, design: Procedure) -> dict[str, Scenario]:
    """The scenarios in which a trial can reach a right conclusion."""
    effects = {name: each for name, each in named.items() if has_effect(test, each.truth)}
    if not effects:
        raise InputError("no scenario has an overall effect, so none has any power.")
    found = {
        name: each
        for name, each in effects.items()
        if Claims.of(test, each.truth, design.monitoring).favoured.any()
    }
    if not found:
        raise InputError("in no scenario is one arm better than all others, so none has any power.")
    return found


def _propose(task: _Task) -> tuple[Tuning, list[str]]:
    """Tune each setting in turn by formula. Also name those that do not move the response."""
    values, flat = [each.value_at(each.position_of(each.value)) for each in task.settings], []
    for i, each in enumerate(task.settings):
        if task.has_formula and moves_the_formula(each):
            design = with_values(task.design, task.settings, values)
            values[i], is_flat = propose(design, each, task.scenarios, task.run, task.goal)
            if is_flat:
                flat.append(each.name)
    return task.outcome(values), flat


def _by_formula_alone(task: _Task, proposed: Tuning) -> Tuning:
    for each in task.settings:
        if not (task.has_formula and moves_the_formula(each)):
            raise InputError(
                f"the large-sample formula does not depend on {each.name}, so tuning it needs "
                "trials."
            )
    if not _has_power(proposed.power, task.goal - 1e-5):
        raise task.refusal(proposed.power, proposed.values)
    notes = list(proposed.warnings)
    for model in formulas(proposed.design, task.scenarios, task.run):
        notes += model.notes + model.notes_at(task.run.patients)
    return dataclasses.replace(proposed, warnings=tuple(notes))


def _has_power(powers: Mapping[str, float], goal: float) -> bool:
    return all(power >= goal for power in powers.values())


def _on_trials(
    task: _Task,
    proposed: Tuning,
    levels: list[Scenario],
    is_exact: bool,
    progress: Callable[[float], None],
) -> Tuning:
    """Search the finite trial from the formula's proposal, and check the result."""
    scenarios, fresh, goal, notes = task.scenarios, task.run, task.goal, []
    if fresh.analysis.comparisons == "holm" and len(scenarios[0].arms) > 2:
        bonferroni = fresh.analysis.replace(comparisons="bonferroni")
        fresh = dataclasses.replace(fresh, analysis=bonferroni)
        notes.append("Holm's procedure has no single critical value, so the test is Bonferroni's.")
    best, evaluator = _best_candidate(task, proposed, levels, is_exact, fresh, progress)
    tuned = task.outcome(evaluator.values(best.position))
    powers = dict(zip(task.effects, best.powers.tolist(), strict=True))
    if not _has_power(powers, goal) and not _has_power(proposed.power, goal - 1e-5):
        raise task.refusal(powers, tuned.values)
    if task.design.monitoring is None:
        fresh = fresh.at_critical_value(best.critical_value)
    else:
        design = thresholds.loosened(tuned.design, best.critical_value, fresh.alpha)
        moved = values_in(design, task.settings)
        tuned = dataclasses.replace(tuned, design=design, values=moved, value=moved[tuned.setting])
    checked = {
        name: fresh(tuned.design, each) for name, each in task.effects.items() if fresh.trials
    }
    familywise: dict[str, Simulation] = {}
    if is_exact:
        level = best.level
        faults = [_short_of_power(name, own, goal) for name, own in powers.items() if own < goal]
    else:
        in_null = functools.partial(fresh, thresholds.unbound(tuned.design))
        familywise = {name: in_null(each) for name, each in task.partial_nulls.items()}
        level, faults = _check(checked, [*map(in_null, levels), *familywise.values()], goal)
        notes += cost_of_few_trials(fresh.trials, fresh.alpha, _FINAL_TRIALS)
        notes += partial_nulls.not_held(in_null, scenarios, fresh.analysis, task.design.monitoring)
        notes += _level_at_other_rates(tuned.design, scenarios, fresh)
    if any(result.unconverged for result in checked.values()):
        notes.append(FAILING_SOLVES)
    return dataclasses.replace(
        tuned,
        mean_response=tuned.mean_response
        or dict(zip(powers, best.responses.tolist(), strict=True)),
        simulations=checked,
        confirmed=not faults,
        warnings=(*tuned.warnings, *notes, *faults),
        analysis=fresh.analysis,
        critical_value=fresh.analysis.critical_value,
        type_one_error=level,
        exact_power=powers if is_exact else None,
        partial_nulls={name: error_rate(each) for name, each in familywise.items()},
        best_possible=evaluator.best_possible(best, goal),
    )


def _best_candidate(
    task: _Task,
    proposed: Tuning,
    levels: list[Scenario],
    is_exact: bool,
    fresh: Simulator,
    progress: Callable[[float], None],
) -> tuple[Candidate, Evaluator]:
    """The best design, and what evaluated it. The search does not use the `fresh` trials."""
    goal, direction = task.goal, task.scenarios[0].params.layout.direction
    if not (is_exact or levels):
        raise InputError("no arm can be worse by the margin here. Add a scenario that is a null.")
    simulated = SimulatedEvaluator if task.design.monitoring is None else MonitoredEvaluator
    evaluator: Evaluator = (ExactEvaluator if is_exact else simulated)(
        task.design,
        task.settings,
        task.scenarios,
        levels,
        list(task.partial_nulls.values()),
        fresh.for_search(),
    )
    starts = [
        np.array([each.position_of(x) for each, x in zip(task.settings, values, strict=True)])
        for values in (proposed.values.values(), [each.value for each in task.settings])
    ]
    # The formula can be far off, so also look along the whole range of the first setting.
    starts += [np.r_[position, starts[0][1:]] for position in np.linspace(0, 1, _SCANNED)]
    best = climb(evaluator, starts, goal, direction, progress)
    if not is_exact:
        # The search favours a design whose power was overestimated. New trials measure that bias,
        # and a short climb then aims higher by as much.
        many = min(_FINAL_TRIALS * fresh.trials, checks.MAX_TRIALS)
        final = dataclasses.replace(
            evaluator, run=dataclasses.replace(fresh.for_search(1), trials=many)
        )
        bias = best.powers - final(best.position).powers
        aim = goal + _MARGIN * rate_error(goal, many)
        moved = climb(evaluator, [best.position], aim + bias, direction, is_near=True)
        # The bias differs between designs, so the new trials make the final choice.
        best = best_between(final, [best.position, moved.position], aim, direction)
    return best, evaluator


def _level_at_other_rates(
    design: Procedure, scenarios: list[Scenario], run: Simulator
) -> list[str]:
    """Where it takes only seconds, look at the nulls that a simulated search did not try."""
    first, *others = (each.truth for each in scenarios)
    spec = TrialSpec(design, first, run.patients, run.analysis, run.alpha, others)
    if not wants_exact_slopes(None, spec, 2 * _EXACT_LIMIT):
        return []
    found = exact_calibration(spec, {"": scenarios[0]}, (0, 1))
    if found.worst_type_one_error <= 1.1 * run.alpha:
        return []
    return [
        "Away from the scenarios' rates the type I error is not controlled: at "
        f"{found.worst_null:.3g} it is {found.worst_type_one_error:.4f}. To control it at every "
        "rate, pass --exact, or in Python exact=True."
    ]


def _short_of_power(name: str, power: float, goal: float) -> str:
    return (
        f"In {name!r} the calibrated power, {power:.4f}, falls short of {goal:g}. Ask for less, "
        "enrol more, or tune the burn-in or a floor too."
    )


def _check(
    checked: dict[str, Simulation], levels: list[Simulation], goal: float
) -> tuple[float, list[str]]:
    """The highest level in the nulls' fresh trials, and reasons not to confirm the design."""
    faults = [
        _short_of_power(n, power_in(r), goal) for n, r in checked.items() if r.falls_short_of(goal)
    ]
    level = max(map(error_rate, levels))
    if levels[0].exceeds_level(level, len(levels)):
        faults.append(f"On fresh trials the type I error is {level:.4f}. Tune with more trials.")
    return level, faults
