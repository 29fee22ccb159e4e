"""The results of target, size and frontier, laid out as tables."""

from collections.abc import Iterator

import numpy as np

from jaxcara import checks
from jaxcara.hints import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.optimize.solution import Solution, Status
from jaxcara.report.analysis_words import listed
from jaxcara.report.cases import CaseResult
from jaxcara.report.margins import Rows
from jaxcara.report.planning_records import (
    ASSUMPTIONS,
    FrontierResult,
    PowerAtSize,
    SizeResult,
    TargetResult,
)
from jaxcara.report.terminal import (
    MISSING,
    Grid,
    Part,
    measured,
    number,
    numbers,
    title,
)
from jaxcara.simulation.results import power_of
from jaxcara.theory.asymptotics import Asymptotics
from jaxcara.theory.sensitivity import Sensitivity

_MOST_SENSITIVITIES = 40

_LEAST_SHOWN_SHARE = 5e-4


def target_tables(results: list[CaseResult[TargetResult]]) -> Iterator[Part]:
    for case in results:
        solution, _, theory, power, sensitivity, patients = case.value
        yield title(f"Design {case.design_name}, scenario {case.scenario_name}")
        if solution is None:
            yield "It has no target."
        elif solution.status == Status.NOT_FINITE:
            yield "Its target is undefined here."
        elif theory is None:
            yield "The solve did not converge."
        elif patients is not None:
            labels = {"patient": patients.covariates["patient"]}
            shares = zip(patients.arms, map(numbers, theory.allocation.T), strict=True)
            yield Grid.of_columns(labels | {f"target, {arm}": own for arm, own in shares})
            yield from _merits(case.value, solution)
        else:
            rows = Rows(case.scenario)
            yield from rows.notes
            if len(case.scenario.arms) > checks.MAX_ARMS:
                yield from _support(case.scenario, theory.allocation)
            elif rows.are_margins:
                yield _margins(case.scenario, theory, rows)
            else:
                yield _shares(solution, theory, power, rows)
            yield from _merits(case.value, solution)
        if sensitivity:
            yield from _sensitivities(case.scenario, sensitivity)


def _support(scenario: Scenario, allocation: Floats) -> Iterator[Part]:
    used = np.argwhere(allocation >= _LEAST_SHOWN_SHARE)
    rows = [[scenario.strata[s], scenario.arms[k], number(allocation[s, k], 4)] for s, k in used]
    yield Grid(["stratum", "arm", "target"], rows, labels=2)
    yield f"The other doses get under {_LEAST_SHOWN_SHARE:g} each."


def _margins(scenario: Scenario, theory: Asymptotics, rows: Rows) -> Grid:
    values = np.c_[rows.total(rows.prevalence), rows.mean(theory.allocation)]
    cells = [[name, *numbers(row, 4)] for name, row in zip(rows.labels, values, strict=True)]
    return Grid([rows.heading, "prevalence", *scenario.arms], cells)


def _shares(solution: Solution, theory: Asymptotics, power: PowerAtSize | None, rows: Rows) -> Grid:
    target, variance = np.asarray(solution.allocation), theory.variance
    columns = {"target": target}
    if abs(theory.allocation - target).max() > 1e-6:
        columns["limit"] = theory.allocation
    columns |= {"n Var": variance, "lower bound": theory.lower_bound}
    if theory.variance_with_estimates is not None:
        columns["with estimates"] = variance = theory.variance_with_estimates
    if power:
        columns[f"SD at {power.patients:,}"] = np.sqrt(variance.clip(0) / power.patients)
    cells = {name: numbers(values, 4) for name, values in columns.items()}
    return rows.by_arm({"prevalence": rows.on_first_arm(numbers(rows.prevalence))} | cells)


def _merits(found: TargetResult, solution: Solution) -> Iterator[str]:
    merits = found.merits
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
    if solution.residual:
        second.append(f"solver's residual {solution.residual:.1e}")
    if solution.multipliers is not None:
        multipliers = ", ".join(f"{value:.4g}" for value in solution.multipliers)
        second.append(f"constraints' multipliers {multipliers}")
    for phrases in first, second:
        yield f"{'; '.join(phrases)}."
    if found.power:
        yield found.power.test.sentence()


def _sensitivities(scenario: Scenario, sensitivity: Sensitivity) -> Iterator[Part]:
    strata, arms, rows = scenario.strata, scenario.arms, []
    for name in ASSUMPTIONS:
        slopes = getattr(sensitivity, name)
        for index in () if slopes is None else np.ndindex(slopes.shape[2:]):
            stratum = "" if name == "cost" else strata[index[0]]
            arm = "" if name == "prevalence" else arms[index[-1]]
            moved = slopes[(slice(None), slice(-1), *index)].ravel()
            if moved.any():
                rows.append([name, stratum, arm, *numbers(moved, 4)])
    headers = [f"{stratum}: {arm}" for stratum in strata for arm in arms[:-1]]
    if len(headers) > _MOST_SENSITIVITIES:
        yield "There are too many sensitivities for a table. Use --json."
    elif not rows:
        yield "The target does not move with any assumption here."
    else:
        yield title("Change in the target for a unit rise in each assumption that moves it")
        yield Grid(["assumption", "stratum", "arm", *headers], rows, labels=3)


def _count(patients: int | None) -> str:
    return MISSING if patients is None else f"{patients:,}"


def _size_cells(found: SizeResult, has_looks: bool) -> dict[str, str]:
    """A row of the table of sizes, by column."""
    trial = found.trial
    size = "maximum sample size" if has_looks else "sample size"
    cells = {"test": trial.analysis.title, size: _count(trial.patients)}
    if trial.ending:
        cells["events"] = _count(trial.ending.events)
        cells["duration"] = number(trial.ending.duration, 2)
    if has_looks:
        expected, in_null = trial.expected_sizes or (trial.patients, trial.patients)
        cells |= {
            "expected sample size": number(expected, 1),
            "expected in the null": number(in_null, 1),
        }
    if found.confirmation:
        result, null, _, is_confirmed = found.confirmation
        cells |= {
            "simulated power": measured(power_of(result)),
            "type I error": measured(null["rejection"]) if null else MISSING,
            "confirmed": "yes" if is_confirmed else "no",
        }
    return cells


def size_tables(goal: float, results: list[CaseResult[SizeResult | None]]) -> Iterator[Part]:
    """A case that has no size keeps its row, with every cell missing."""
    sized = [(case, case.value) for case in results if case.value]
    trial = results[0].scenario
    has_looks = any(found.trial.expected_sizes for _, found in sized)
    cells = [_size_cells(case.value, has_looks) if case.value else {} for case in results]
    measures = trial.params.layout.response_model.reported_measures
    headers = max(cells, key=len) or ["test", "sample size", *measures]
    rows = [
        [case.design_name, str(case.scenario_name), *(own.get(key, MISSING) for key in headers)]
        for case, own in zip(results, cells, strict=True)
    ]
    yield title(f"Sample size for a power of {goal:g}")
    yield Grid(["design", "scenario", *headers], rows, labels=3)
    # A design's test can differ between scenarios, as their sample sizes do.
    designs: dict[str, dict[str, None]] = {}
    for case, found in sized:
        designs.setdefault(found.test.words(), {})[case.design_name] = None
    for test, names in designs.items():
        yield f"Analysis{f' of {listed(names)}' if len(designs) > 1 else ''}: {test}."
    if simulated := {case.design_name: None for case, found in sized if found.trial.is_simulated}:
        yield f"For {listed(simulated)}, the sample size was found by simulation, uncalibrated."
    if "confirmed" not in headers:
        if any(found.trial.is_simulated and found.test.monitor for _, found in sized):
            yield "No type I error was checked. For that, add --confirm."
    elif len(trial.arms) > 2:
        yield "The type I error is that of the global null, where no arm has an effect."
        for case, found in sized:
            if found.confirmation and (error := found.confirmation.familywise_error) is not None:
                yield (
                    f"Scenario {case.scenario_name} is a partial null, in which design "
                    f"{case.design_name} has a family-wise error of {number(error, 4)}."
                )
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
        headers = ["design", "scenario", "arm", "method", "its power", "sample size for its power"]
        yield "That is the power to reject at least one hypothesis, and not that of each arm."
        yield title(f"Each arm against {trial.arms[-1]}")
        yield Grid(headers, by_arm, labels=4)


def frontier_tables(results: list[CaseResult[FrontierResult]]) -> Iterator[Part]:
    """Designs that share a frontier share its table."""
    groups: dict[object, list[CaseResult[FrontierResult]]] = {}
    flat: dict[str | None, bool] = {}
    for case in results:
        found, points = case.value, case.value.frontier
        if found.has_frontier:
            curve = points.efficiency.tobytes(), points.allocation.tobytes()
            groups.setdefault((case.scenario_name, found.information, curve), []).append(case)
        else:
            flat[case.scenario_name] = found.is_null
    for scenario, is_null in flat.items():
        why = "its arms are equal" if is_null else "its arms differ only over time, as by drift"
        yield f"Scenario {scenario} has no frontier: {why}."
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
        yield title(f"Scenario {first.scenario_name}")
        yield Grid.of_columns({name: numbers(each, 4) for name, each in columns.items()}, labels=0)
        for test in tests:
            yield f"The power is a large-sample one: {test}."
        for case in group:
            if own := case.value.design_point:
                yield (
                    f"Design {case.design_name} has efficiency {number(own['efficiency'], 4)} and "
                    f"ethical efficiency {number(own['ethical_efficiency'], 4)}."
                )
