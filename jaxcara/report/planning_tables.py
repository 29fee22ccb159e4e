"""The results of target, size and frontier, laid out as tables."""

import numpy as np
from rich.console import RenderableType

from jaxcara.model.scenario import Scenario
from jaxcara.optimize.solution import Solution, Status
from jaxcara.report.analysis_words import listed
from jaxcara.report.cases import CaseResult
from jaxcara.report.margins import Rows
from jaxcara.report.planning_records import (
    Confirmation,
    FrontierResult,
    SizeResult,
    TargetResult,
)
from jaxcara.report.terminal import MISSING, line, number, table, title, with_error
from jaxcara.simulation.results import Simulation, power_of
from jaxcara.theory.asymptotics import Asymptotics
from jaxcara.theory.sensitivity import Sensitivity

_MOST_SENSITIVITIES = 40


def target_tables(trial: Scenario, results: list[CaseResult[TargetResult]]) -> list[RenderableType]:
    parts: list[RenderableType] = []
    rows = Rows(trial)
    for case in results:
        solution, _, theory, _, sensitivity = case.value
        parts.append(title(f"Design {case.design_name}, scenario {case.scenario_name}"))
        if solution is None:
            parts.append(line("It has no target."))
        elif solution.status == Status.NOT_FINITE:
            parts.append(line("Its target is undefined here."))
        elif theory is None:
            parts.append(line("The solve did not converge."))
        else:
            shares = (
                _margins(case.scenario, theory, rows)
                if rows.are_margins
                else _shares(case, solution, theory)
            )
            parts += [*map(line, rows.notes), shares, *map(line, _merits(case.value, solution))]
        if sensitivity:
            parts += _sensitivities(case.scenario, sensitivity)
    return parts


def _margins(scenario: Scenario, theory: Asymptotics, rows: Rows) -> RenderableType:
    weights = np.asarray(scenario.params.prevalence)[:, None]
    numbers = np.c_[rows.total(weights), rows.mean(theory.allocation, weights)]
    cells = [
        [name, *(number(x, 4) for x in row)] for name, row in zip(rows.labels, numbers, strict=True)
    ]
    return table([rows.heading, "prevalence", *scenario.arms], cells)


def _shares(
    case: CaseResult[TargetResult], solution: Solution, theory: Asymptotics
) -> RenderableType:
    scenario, target, variance = case.scenario, np.asarray(solution.allocation), theory.variance
    columns = {"target": target}
    if abs(theory.allocation - target).max() > 1e-6:
        columns["limit"] = theory.allocation
    columns |= {"n Var": variance, "bound": theory.lower_bound}
    if theory.variance_with_estimates is not None:
        columns["with estimates"] = variance = theory.variance_with_estimates
    if power := case.value.power:
        columns[f"SD at {power.patients:,}"] = np.sqrt(variance.clip(0) / power.patients)
    strata = scenario.strata
    rows = [
        [
            "" if arm else strata[stratum],
            scenario.arms[arm],
            "" if arm else number(scenario.params.prevalence[stratum]),
            *(number(values[stratum, arm], 4) for values in columns.values()),
        ]
        for stratum, arm in np.ndindex(target.shape)
    ]
    return table(["stratum", "arm", "prevalence", *columns], rows, labels=2)


def _merits(found: TargetResult, solution: Solution) -> list[str]:
    merits, tests = found.merits, []
    names = "efficiency", "ethical_efficiency", "ethical_gain", "mean_response", "weight"
    efficiency, ethical, gain, response, weight = np.array([merits[name] for name in names], float)
    first = [
        f"Efficiency ({merits['information']}) {number(efficiency)}",
        f"ethical efficiency {number(ethical)}",
        f"ethical gain {number(gain)}",
    ]
    second = [f"Mean response {response:z.5g}"]
    if merits["weight"] is not None:
        first.append(f"weight {number(weight)}")
    if found.power:
        how = "simulation" if found.power.estimate.is_simulated else "formula"
        second.append(f"power by {how} {number(found.power.estimate.power)}")
        tests.append([f"Analysis: {found.power.test.words()}"])
    if solution.residual:
        second.append(f"solver's residual {solution.residual:.1e}")
    if solution.multipliers is not None:
        multipliers = ", ".join(f"{value:.4g}" for value in solution.multipliers)
        second.append(f"constraints' multipliers {multipliers}")
    return [f"{'; '.join(phrases)}." for phrases in (first, second, *tests)]


def _sensitivities(scenario: Scenario, sensitivity: Sensitivity) -> list[RenderableType]:
    strata, arms, rows = scenario.strata, scenario.arms, []
    for name in "mean", "variance", "prevalence", "cost":
        slopes = getattr(sensitivity, name)
        for index in () if slopes is None else np.ndindex(slopes.shape[2:]):
            stratum = "" if name == "cost" else strata[index[0]]
            arm = "" if name == "prevalence" else arms[index[-1]]
            moved = slopes[(slice(None), slice(-1), *index)].ravel()
            if moved.any():
                rows.append([name, stratum, arm, *(number(slope, 4) for slope in moved)])
    headers = [f"{stratum}: {arm}" for stratum in strata for arm in arms[:-1]]
    if len(headers) > _MOST_SENSITIVITIES:
        return [line("There are too many sensitivities for a table. Use --json.")]
    if not rows:
        return [line("The target does not move with any assumption here.")]
    caption = title("Change in the target for a unit rise in each assumption that moves it")
    return [caption, table(["assumption", "stratum", "arm", *headers], rows, labels=3)]


def simulated_power(result: Simulation | None) -> str:
    power = None if result is None else power_of(result)
    return MISSING if power is None else with_error(power.mean, power.error)


def _count(patients: int | None) -> str:
    return MISSING if patients is None else f"{patients:,}"


def _size_cells(found: SizeResult, has_looks: bool) -> dict[str, str]:
    """A row of the table of sizes, by column."""
    trial = found.trial
    cells = {"test": trial.analysis.title, "patients": _count(trial.patients)}
    if trial.ending:
        cells |= {
            "events": _count(trial.ending.events),
            "duration": number(trial.ending.duration, 2),
        }
    if has_looks:
        expected, in_null = trial.expected_sizes or (trial.patients, trial.patients)
        cells |= {"expected": number(expected, 1), "expected in a null": number(in_null, 1)}
    return cells | (_confirmation_cells(found.confirmation) if found.confirmation else {})


def _confirmation_cells(confirmation: Confirmation) -> dict[str, str]:
    null = confirmation.null
    return {
        "simulated power": simulated_power(confirmation.result),
        "type I error": with_error(null.rejection_rate, null["rejection"].error)
        if null
        else MISSING,
        "confirmed": "yes" if confirmation.is_confirmed else "no",
    }


def size_tables(goal: float, results: list[CaseResult[SizeResult | None]]) -> list[RenderableType]:
    """A case that has no size keeps its row, with every cell missing."""
    sized = [(case, case.value) for case in results if case.value]
    trial = results[0].scenario
    has_looks = any(found.trial.expected_sizes for _, found in sized)
    cells = [_size_cells(case.value, has_looks) if case.value else {} for case in results]
    measures = trial.params.layout.response_model.reported_measures
    headers = max(cells, key=len) or ["test", "patients", *measures]
    rows = [
        [case.design_name, str(case.scenario_name), *(own.get(key, MISSING) for key in headers)]
        for case, own in zip(results, cells, strict=True)
    ]
    tests = dict.fromkeys(found.test.words() for _, found in sized)
    parts: list[RenderableType] = [
        title(f"Patients for a power of {goal:g}"),
        table(["design", "scenario", *headers], rows, labels=3),
        *(line(f"Analysis: {test}.") for test in tests),
    ]
    if simulated := {case.design_name: None for case, found in sized if found.trial.is_simulated}:
        names = listed(list(simulated))
        parts.append(line(f"The size of {names} is from simulated trials, at the bounds as given."))
    if "confirmed" not in headers:
        if any(found.trial.is_simulated and found.test.monitor for _, found in sized):
            parts.append(line("No type I error was checked. For that, add --confirm."))
    elif len(trial.arms) > 2:
        parts.append(
            line("The type I error is that of the global null, where no arm has an effect.")
        )
        parts += [
            line(
                f"Scenario {case.scenario_name} is a partial null, in which design "
                f"{case.design_name} has a family-wise error of {number(error, 4)}."
            )
            for case, found in sized
            if found.confirmation and (error := found.confirmation.familywise_error) is not None
        ]
    by_arm = [
        [
            case.design_name,
            str(case.scenario_name),
            arm,
            str(arms.comparisons).capitalize(),
            number(power),
            _count(size),
        ]
        for case, found in sized
        if (arms := found.trial.arm_powers)
        for arm, power, size in zip(trial.arms, arms.powers, arms.patients, strict=False)
    ]
    if by_arm:
        headers = ["design", "scenario", "arm", "by", "power at that size", "patients for the goal"]
        parts += [
            line("That is the power to find some difference, and not that of each arm."),
            title(f"Each arm against {trial.arms[-1]}"),
            table(headers, by_arm, labels=4),
        ]
    return parts


def frontier_tables(results: list[CaseResult[FrontierResult]]) -> list[RenderableType]:
    """Designs that share a frontier share its table."""
    parts: list[RenderableType] = []
    groups: dict[object, list[CaseResult[FrontierResult]]] = {}
    flat: dict[str | None, bool] = {}
    for case in results:
        found, points = case.value, case.value.frontier
        if found.has_frontier:
            key = case.scenario_name, found.information, points.efficiency.tobytes()
            groups.setdefault((key, points.allocation.tobytes()), []).append(case)
        else:
            flat[case.scenario_name] = found.is_null
    for scenario, is_null in flat.items():
        why = "its arms are equal" if is_null else "its arms differ only over time, as by drift"
        parts.append(line(f"Scenario {scenario} has no frontier: {why}."))
    for group in groups.values():
        first, points = group[0], group[0].value.frontier
        columns = {
            f"efficiency ({first.value.information})": points.efficiency,
            "weight": points.weight,
            "ethical efficiency": points.ethical_efficiency,
            "mean response": points.mean_response,
        }
        tests = {
            case.value.test.words(): (case.design_name, power)
            for case in reversed(group)
            if (power := case.value.frontier.power) is not None
        }
        for design, power in tests.values():
            columns[f"power, {design}" if len(tests) > 1 else "power"] = power
        rows = [[number(x, 4) for x in point] for point in zip(*columns.values(), strict=True)]
        parts += [title(f"Scenario {first.scenario_name}"), table(list(columns), rows, labels=0)]
        parts += [line(f"The power is a large-sample one: {test}.") for test in tests]
        parts += [
            line(
                f"Design {case.design_name} has efficiency {number(own['efficiency'], 4)} and "
                f"ethical efficiency {number(own['ethical_efficiency'], 4)}."
            )
            for case in group
            if (own := case.value.design_point)
        ]
    return parts
