"""Tune a design: the best outcome for the trial's patients at a stated power and level."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxcara import checks
from jaxcara.engine.adjoint import MOST_PATIENTS
from jaxcara.engine.exactness import wants_exact_slopes
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Floats
from jaxcara.inference.intervals import rate_error
from jaxcara.inference.method import Method
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario, check_one_trial, named
from jaxcara.procedures.procedure import Procedure, checked_procedure
from jaxcara.search import nulls, thresholds
from jaxcara.search.candidates import (
    Aim,
    Candidate,
    Evaluator,
    ExactEvaluator,
    MonitoredEvaluator,
    SimulatedEvaluator,
)
from jaxcara.search.climbing import best_between, climb
from jaxcara.search.confirmation import FINAL_TRIALS, confirmed
from jaxcara.search.formula_search import formulas, moves_the_formula, propose
from jaxcara.search.goal import Given, Goal, default_goal, goal_of
from jaxcara.search.learning import learn
from jaxcara.search.means import as_prior, simulated_summaries
from jaxcara.search.settings import settings_to_search, values_in, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.search.tuning_task import Roles, Task, Tuning
from jaxcara.simulation.characteristics import order_dependent_names
from jaxcara.simulation.own_metrics import OwnMetrics, checked_metrics
from jaxcara.sizing.applicability import check_judges_by_critical_value
from jaxcara.sizing.power import choose_power_model
from jaxcara.spec.trial_spec import TrialSpec

# Past this size, an exact search takes longer than a simulated one.
_EXACT_LIMIT = 100
# The starts that are spread along the first setting's range.
_SCANNED = 7
# A simulated search aims this many of its final Monte Carlo errors above the goal.
_MARGIN = 2
_MOST_STEPS = 100_000
# A trained design that is this near the power is returned, and the check says if it falls short.
_NEARLY = 0.02
# So many trials show which measures a goal reads, and how large they are.
_PILOT_TRIALS = 2000


def tune(
    design: Procedure,
    scenarios: Scenario | Prior | Sequence[Scenario | Prior] | Mapping[str, Scenario | Prior],
    *,
    patients: int,
    power: float | None = 0.9,
    setting: str | Sequence[str] | None = None,
    bounds: Sequence[float] | Mapping[str, Sequence[float] | None] | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
    trials: int = 10_000,
    seed: int = 0,
    exact: bool | None = None,
    progress: Callable[[float], None] | None = None,
    minimize: Given | None = None,
    maximize: Given | None = None,
    constraints: str | Sequence[Given] = (),
    worst_case: bool = False,
    metrics: OwnMetrics | None = None,
    means: Sequence[float] | None = None,
    sds: Sequence[float] | None = None,
    steps: int | None = None,
) -> Tuning:
    """Find the settings with the best objective that keep this power in every scenario.

    The default objective is the patients' mean response. The large-sample formula proposes a start.
    optax then searches the finite trial, in which every candidate has the critical value that holds
    its level: exactly over the whole null, or else by simulation in the nulls. The optimum is a
    local one. Fresh trials check it.

    An array with no bounds, such as the weights of `jc.procedures.Learned`, is trained by natural
    gradient ascent from its present values. It is then calibrated over the nulls of `calibrate`.

    With a monitor the search is simulated, its bounds move to hold the level as in `calibrate`, and
    the response is `horizon_response`, so that an early answer counts for those whom it spares.

    Args:
        design: One of `jc.procedures`.
        scenarios: Those with an effect must have the power, and count equally in the mean
            response. Those that are nulls must hold the level. If none is, each gives its own.
            Partial nulls must hold the family-wise error, as in `calibrate`. If there is a
            `jc.Prior` among them, the priors alone have the objective and the expected power.
        patients: The size of the trial.
        power: The least power, or None for no such requirement.
        setting: A number of the design, or several: "weight", "weight.scale", "floor",
            "rule.gamma", "burn_in", "ratio[0]", or a keyword bound by `jax.tree_util.Partial`. An
            array's name stands for all its entries. The default is the ethical weight, or what
            sets it, or a learned design's weights.
        bounds: The lowest and highest value to try, or such a pair by name. Weights, scales,
            floors and our rules' numbers need none.
        alpha: The level of the test.
        analysis: As in `jc.simulate`.
        trials: The trials of each scenario, in every step of a simulated search and in the check.
            With 0, only the formula is used.
        seed: The seed of the check. The search takes another.
        exact: True or False to insist. The default is exact where that can be, to 100 patients.
        progress: Called now and then with the fraction of the search that is done.
        minimize: The objective: the name of a measure of `jc.simulate_prior` or of `metrics`, or a
            JAX `function(means)` of the measures' means by name. To take it in one scenario, even a
            null, write "null: enrolled", or `("null", function)`.
        maximize: The same, for an objective of which more is better.
        constraints: Each is text such as "predictability <= 0.6", or a function whose values must
            be at most 0. It holds in each scenario with an effect, or in the one that it names.
        worst_case: Whether the objective counts in its worst scenario, and not on average.
        metrics: Further measures, as in `jc.simulate`.
        means: As in `calibrate`. With this or `sds`, any search holds the level over those nulls.
        sds: As in `calibrate`.
        steps: The steps of training. The default is 900, or 400 if they are exact.

    Raises:
        InputError: No value gives that power. The message gives the highest power found.

    Example:
        >>> design = jc.procedures.BiasedCoin(jc.targets.compound_loss("D", 0.5))
        >>> tuned = jc.tune(design, jc.Scenario([[0.5, 0]]), patients=200, power=0.9, trials=0)
        >>> tuned.setting, round(tuned.value, 3)
        ('weight', 0.615)
    """
    given: dict[str, Scenario | Prior] = named(scenarios)
    every = [s for each in given.values() for s in as_prior(each).scenarios]
    check_one_trial(every)
    trials = checks.whole("trials", trials, 0, checks.MAX_TRIALS)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    first, *others = (scenario.truth for scenario in every)
    design = checked_procedure(design)._ready_to_train()
    spec = TrialSpec.of(design, first, patients, analysis, alpha, others)
    design, test = spec.design, spec.analysis
    least = 0.0 if power is None else checks.within("power", power, spec.alpha, 1, "()")
    settings = settings_to_search(design, setting, bounds, spec.layout.arms)
    if design.monitoring is None:
        check_judges_by_critical_value(test)
    roles = Roles.of(given, test, design)
    goal = goal_of(minimize, maximize, constraints, worst_case, given, list(roles.effects))
    run = Simulator(spec.patients, spec.alpha, test, trials, seed, metrics=checked_metrics(metrics))
    task = Task(design, settings, roles, run, least, _has_formula(spec, roles), is_default=not goal)
    notes = _unused(task, given, goal, steps)
    if steps is not None:
        steps = checks.whole("steps", steps, 1, _MOST_STEPS)
    if goal or roles.has_priors or task.trains:
        task = _with_aim(task, goal or default_goal(list(roles.effects)), given)
    is_exact = _is_exact(task, exact)
    proposed, flat = _propose(task)
    if trials or is_exact:
        levels, span = _nulls_to_hold(task, every, means, sds)
        tuned = _on_trials(
            task, proposed, levels, span if is_exact else None, steps, progress or (lambda _: None)
        )
    else:
        tuned = _by_formula_alone(task, proposed)
        if means is not None or sds is not None:
            notes.append("With 0 trials no null is tried, so means and sds are not used.")
    notes += _about_values(task, tuned, flat if task.is_default else [])
    return dataclasses.replace(tuned, warnings=warn_of(dict.fromkeys([*notes, *tuned.warnings])))


def _has_formula(spec: TrialSpec, roles: Roles) -> bool:
    # The formula's search varies the design as it is given, and not as it sees a part of the
    # strata.
    sees_all_strata = spec.design._own_view(spec.truth.params).params is spec.truth.params
    model = choose_power_model(spec.design, spec.layout, spec.analysis)
    return model.is_differentiable and sees_all_strata and not roles.has_priors


def _unused(
    task: Task, given: Mapping[str, Scenario | Prior], goal: Goal | None, steps: int | None
) -> list[str]:
    """Warnings of scenarios and arguments that the search will not use."""
    roles, run = task.roles, task.run
    used = {*roles.effects, *(goal.scenarios if goal else ())}
    if run.trials:
        used |= {*roles.nulls, *roles.partial_nulls}
    centres = [s for each in roles.effects.values() for s in as_prior(each)._centres]
    why = "no overall effect" if run.analysis.sides == 2 else "no overall effect on the test's side"
    why = "no place in a prior" if roles.has_priors else why
    notes = [
        f"The scenario {name!r} has {why}, so it is left out."
        for name, each in given.items()
        if name not in used and not any(each is centre for centre in centres)
    ]
    if run.seed and not run.trials:
        notes.append("With 0 trials nothing is simulated, so the seed is not used.")
    if steps is not None and not task.trains:
        notes.append("No weights are trained, so steps is not used.")
    if goal and goal.worst_case and len(goal.objective.scenarios) == 1:
        notes.append("The objective is taken in one scenario or prior, so that is the worst case.")
    return notes


def _with_aim(task: Task, goal: Goal, given: Mapping[str, Scenario | Prior]) -> Task:
    """Try the goal on the design as it is, so that a mistake in it shows before the search."""
    truths = {name: given[name] for name in (*task.roles.effects, *goal.scenarios)}
    pilot = dataclasses.replace(task.run, trials=_PILOT_TRIALS, seed=0)
    means = simulated_summaries(pilot, task.design, truths).means
    measures = frozenset(goal.measures_read(means))
    aim = Aim(goal, truths, list(task.roles.effects), goal.scales(means))
    return dataclasses.replace(task, aim=aim, measures=measures)


def _is_exact(task: Task, exact: bool | None) -> bool:
    truths = [*task.roles.nulls.values(), *(task.aim.truths.values() if task.aim else ())]
    obstacle = None
    if any(isinstance(each, Prior) for each in truths):
        obstacle = "a search over a prior is simulated"
    elif task.trains and task.measures & order_dependent_names():
        obstacle = "training for the predictability is simulated"
    elif task.trains and task.run.patients > MOST_PATIENTS:
        obstacle = f"training is exact only up to {MOST_PATIENTS} patients"
    if obstacle and exact:
        raise InputError(f"{obstacle}: leave out exact.")
    if obstacle:
        return False
    first, *others = (
        each.truth for each in (*task.scenarios, *truths) if isinstance(each, Scenario)
    )
    spec = TrialSpec(task.design, first, task.run.patients, other_truths=others)
    return wants_exact_slopes(exact, spec, _EXACT_LIMIT if task.run.trials else 0)


def _nulls_to_hold(
    task: Task, every: list[Scenario], means: Sequence[float] | None, sds: Sequence[float] | None
) -> tuple[list[Scenario], nulls.Span]:
    """Those of a simulated search, and the reference's rates in those of an exact one."""
    test, given = task.run.analysis, list(task.roles.nulls.values())
    own = nulls.on_edge(test, given or task.scenarios)
    if means is None and sds is None and not (task.trains or task.roles.has_priors):
        return nulls.distinct(own + nulls.around(test, task.scenarios)), (0, 1)
    # Many weights could exploit a few nulls, and a prior's means vary widely.
    spans = nulls.null_spans(every, means, sds)
    grid = nulls.null_grid(test, task.scenarios + given, *spans)
    return nulls.distinct(own + grid), (0, 1) if means is None else spans[0]


def _about_values(task: Task, tuned: Tuning, flat: list[str]) -> list[str]:
    notes = [f"The mean response does not depend on {name} in these scenarios." for name in flat]
    why = (
        "power is not what limits it" if len(task.settings) == 1 else "a wider range may do better"
    )
    for each in task.settings:
        is_at_end = np.isclose(tuned.values[each.name], [each.low, each.high], 1e-9, 0).any()
        is_free = each.name not in flat and not each.is_our("monitoring.superiority")
        if is_at_end and is_free and tuned.confirmed is not False:
            notes.append(f"The best {each.name} is at the end of its range: {why}.")
    return notes


def _propose(task: Task) -> tuple[Tuning, list[str]]:
    """Tune each setting in turn by formula. Also name those that do not move the response."""
    values, flat = [each.value_at(each.position_of(each.value)) for each in task.settings], []
    for i, each in enumerate(task.settings):
        if task.has_formula and task.power and moves_the_formula(each):
            design = with_values(task.design, task.settings, values)
            values[i], is_flat = propose(design, each, task.scenarios, task.run, task.power)
            if is_flat:
                flat.append(each.name)
    return task.outcome(values), flat


def _by_formula_alone(task: Task, proposed: Tuning) -> Tuning:
    if task.aim is not None or not task.power:
        raise InputError(
            "the large-sample formula tunes only a target, for the mean response at a power in "
            "scenarios. This search needs trials."
        )
    for each in task.settings:
        if not (task.has_formula and moves_the_formula(each)):
            raise InputError(
                f"the large-sample formula does not depend on {each.name}, so tuning it needs "
                "trials."
            )
    if not _has_power(proposed.power, task.power - 1e-5):
        raise task.refusal(proposed.power, proposed.values)
    notes = list(proposed.warnings)
    for model in formulas(proposed.design, task.scenarios, task.run):
        notes += model.notes + model.notes_at(task.run.patients)
    return dataclasses.replace(proposed, warnings=tuple(notes))


def _has_power(powers: Mapping[str, float], goal: float) -> bool:
    return all(power >= goal for power in powers.values())


def _on_trials(
    task: Task,
    proposed: Tuning,
    levels: list[Scenario],
    exact_span: nulls.Span | None,
    steps: int | None,
    progress: Callable[[float], None],
) -> Tuning:
    """Search the finite trial, exactly if there is an `exact_span`, and check the result."""
    fresh, notes = task.run, []
    if fresh.analysis.comparisons == "holm" and len(task.scenarios[0].arms) > 2:
        bonferroni = fresh.analysis.replace(comparisons="bonferroni")
        fresh = dataclasses.replace(fresh, analysis=bonferroni)
        notes.append("Holm's procedure has no single critical value, so the test is Bonferroni's.")
    evaluator = _evaluator(task, levels, exact_span, fresh.for_search())
    # The search favours a design whose power was overestimated, so new trials have the last word.
    many = min(FINAL_TRIALS * fresh.trials, checks.MAX_TRIALS)
    final, least = evaluator, task.least(task.power)
    if exact_span is None:
        final = dataclasses.replace(
            evaluator, run=dataclasses.replace(fresh.for_search(1), trials=many)
        )
        least = task.least(task.power + _MARGIN * rate_error(task.power, many))
    if task.trains:
        best = learn(final, evaluator.run, task.measures, least, steps, progress)
    else:
        best = _climbed(task, proposed, evaluator, final, least, progress)
    tuned = task.outcome(evaluator.values(best.position))
    powers = dict(zip(task.roles.effects, best.powers.tolist(), strict=True))
    enough = task.power - _NEARLY if task.trains else task.power
    if not _has_power(powers, enough) and not _has_power(proposed.power, task.power - 1e-5):
        raise task.refusal(powers, tuned.values)
    if task.design.monitoring is None:
        fresh = fresh.at_critical_value(best.critical_value)
    else:
        design = thresholds.loosened(tuned.design, best.critical_value, fresh.alpha)
        moved = values_in(design, task.settings)
        tuned = dataclasses.replace(tuned, design=design, values=moved, value=moved[tuned.setting])
    bound = evaluator.best_possible(best, task.power) if task.is_default else None
    tuned = dataclasses.replace(tuned, warnings=(*tuned.warnings, *notes), best_possible=bound)
    return confirmed(task, tuned, best, levels, fresh)


def _evaluator(
    task: Task, levels: list[Scenario], exact_span: nulls.Span | None, run: Simulator
) -> Evaluator:
    partial = list(task.roles.partial_nulls.values())
    arguments = task.design, task.settings, task.scenarios, levels, partial, run, task.aim
    if exact_span is not None:
        return ExactEvaluator(*arguments, exact_span)
    if not levels:
        raise InputError("no arm can be worse by the margin here. Add a scenario that is a null.")
    return (SimulatedEvaluator if task.design.monitoring is None else MonitoredEvaluator)(
        *arguments
    )


def _climbed(
    task: Task,
    proposed: Tuning,
    evaluator: Evaluator,
    final: Evaluator,
    least: Floats,
    progress: Callable[[float], None],
) -> Candidate:
    """The best of a few settings. It must attain the `least` values by the `final` evaluator."""
    direction = task.scenarios[0].params.layout.direction if task.aim is None else 1
    starts = [
        np.array([each.position_of(x) for each, x in zip(task.settings, values, strict=True)])
        for values in (proposed.values.values(), [each.value for each in task.settings])
    ]
    # The formula can be far off, so also look along the whole range of the first setting.
    starts += [np.r_[position, starts[0][1:]] for position in np.linspace(0, 1, _SCANNED)]
    best = climb(evaluator, starts, task.least(task.power), direction, progress)
    if final is evaluator:
        return best
    # A short climb aims higher by as much as the search's own trials flattered its design.
    found = final(best.position)
    least = least + np.r_[0 * found.powers, _MARGIN * found.errors]
    bias = best.attained - found.attained
    moved = climb(evaluator, [best.position], least + bias, direction, is_near=True)
    # The bias differs between designs, so the new trials make the final choice.
    return best_between(final, [best.position, moved.position], least, direction)
