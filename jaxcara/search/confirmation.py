"""Check a tuned design, exactly or on trials that the search never saw."""

import dataclasses
import functools
from collections.abc import Mapping

from jaxcara.engine.exactness import wants_exact_slopes
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.search import partial_nulls, thresholds
from jaxcara.search.calibration import exact_calibration
from jaxcara.search.candidates import (
    Candidate,
)
from jaxcara.search.levels import error_rate
from jaxcara.search.means import exact_summaries, simulated_summaries
from jaxcara.search.notes import FAILING_SOLVES, cost_of_few_trials
from jaxcara.search.simulator import Simulator
from jaxcara.search.tuning_task import Task, Tuning
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.over_prior import PriorSimulation
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.stress import stress_tests
from jaxcara.spec.trial_spec import TrialSpec

# Up to this size, it takes only seconds to look at every null exactly.
_QUICKLY_EXACT = 200
# The last stage of a simulated search runs this multiple of the trials.
FINAL_TRIALS = 5


def confirmed(
    task: Task, tuned: Tuning, best: Candidate, levels: list[Scenario], fresh: Simulator
) -> Tuning:
    """Complete the result. `fresh` has the calibrated test, and `levels` are the nulls."""
    roles, design, is_exact, notes = task.roles, tuned.design, best.level is not None, list[str]()
    powers = dict(zip(roles.effects, best.powers.tolist(), strict=True))
    checked = {
        name: fresh.over(design, each) if isinstance(each, Prior) else fresh(design, each)
        for name, each in roles.effects.items()
        if fresh.trials
    }
    familywise: dict[str, Simulation] = {}
    if is_exact:
        level = best.level
        faults = [
            _short_of_power(n, own, task.power) for n, own in powers.items() if own < task.power
        ]
    else:
        in_null = functools.partial(fresh, thresholds.unbound(design))
        familywise = {name: in_null(each) for name, each in roles.partial_nulls.items()}
        level, faults = check(checked, [*map(in_null, levels), *familywise.values()], task.power)
        notes += cost_of_few_trials(fresh.trials, fresh.alpha, FINAL_TRIALS)
        notes += partial_nulls.not_held(
            in_null, task.scenarios, fresh.analysis, task.design.monitoring
        )
        notes += _level_at_other_rates(design, task.scenarios, fresh)
    if any(result.unconverged for result in checked.values()):
        notes.append(FAILING_SOLVES)
    if task.aim is not None:
        summarize = exact_summaries if is_exact else simulated_summaries
        found = task.aim.goal.attained(*summarize(fresh, design, task.aim.truths))
        tuned = dataclasses.replace(tuned, objective=found.objective, constraints=found.constraints)
        faults += [
            f"No design was found that meets {words}: it is {found.constraints[words]:.4g}. "
            "It may be out of reach, or the search may need more trials or steps."
            for words in found.failed
        ]
    if task.trains and fresh.trials:
        options = RunOptions(fresh.trials, fresh.seed)
        arguments = task.scenarios[0], fresh.patients, fresh.analysis, fresh.alpha, options
        tests, more = stress_tests(design, *arguments)
        tuned, notes = dataclasses.replace(tuned, stress_tests=tests), notes + more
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
    )


def _level_at_other_rates(
    design: Procedure, scenarios: list[Scenario], run: Simulator
) -> list[str]:
    """Where it takes only seconds, look at the nulls that a simulated search did not try."""
    first, *others = (each.truth for each in scenarios)
    spec = TrialSpec(design, first, run.patients, run.analysis, run.alpha, others)
    if not wants_exact_slopes(None, spec, _QUICKLY_EXACT):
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


def check(
    checked: Mapping[str, Simulation | PriorSimulation], levels: list[Simulation], goal: float
) -> tuple[float, list[str]]:
    """The highest level in the nulls' fresh trials, and reasons not to confirm the design."""
    faults = [
        _short_of_power(n, r.power or 0, goal) for n, r in checked.items() if r.falls_short_of(goal)
    ]
    level = max(map(error_rate, levels))
    if levels[0].exceeds_level(level, len(levels)):
        faults.append(f"On fresh trials the type I error is {level:.4f}. Tune with more trials.")
    return level, faults
