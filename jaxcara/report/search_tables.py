"""The results of calibrate, gradient and tune, laid out as tables."""

from collections.abc import Iterator

import numpy as np

from jaxcara.inference.intervals import rate_error
from jaxcara.plain_data import inline_table
from jaxcara.report.analysis_words import listed
from jaxcara.report.cases import CaseResult
from jaxcara.report.many_truths import BENEFIT, stress_table
from jaxcara.report.planning_records import PlannedTest
from jaxcara.report.records import simulated_power
from jaxcara.report.search_records import CalibrationResult, TuningResult, monitoring_keys
from jaxcara.report.terminal import MISSING, Grid, Part, measured, number, title, with_error
from jaxcara.search.calibration import Calibration
from jaxcara.search.gradient import Gradient

# The measures in the table of slopes, with their headings.
_DIFFERENTIATED = {
    "rejection": "rejection rate",
    "enrolled": "expected sample size",
    "mean_response": "mean response",
    "failures": "failures",
    "better_arm_share": "share on the better arm",
    "predictability": "predictability",
}
_MOST_LISTED_VALUES = 12
_VERDICTS = {
    True: "The type I error and the power are confirmed",
    False: "The design is not confirmed, for the reason in the warning",
    None: "No trial was run, so neither it nor the type I error is confirmed",
}


def _level(rate: float, trials: int | None) -> str:
    return number(rate, 5) if trials is None else with_error(rate, rate_error(rate, trials))


def _how_to_use(
    found: CalibrationResult | TuningResult, study_patients: int | None
) -> Iterator[Part]:
    """What a study file must say to run the trial that was found."""
    name, keys = "analysis", found.analysis_keys
    if monitor := found.test.monitor:
        name, keys = "monitoring", monitoring_keys(monitor)
    yield f"To use it, give the design {name} = {inline_table(keys)}."
    also = f"Keep any other keys that the design's {name} has, or let --output write the study."
    if found.patients != study_patients:
        also += f" It holds only with patients = {found.patients} under [trial]."
    yield also


def _nulls_held(test: PlannedTest, partial_nulls: dict[str, float]) -> Iterator[Part]:
    """With several arms, say in which nulls the level is held."""
    if len(test.scenario.arms) == 2:
        return
    held = "The type I error is controlled in the global null, where no arm has an effect"
    if errors := [f"{name} ({number(rate, 4)})" for name, rate in partial_nulls.items()]:
        yield f"{held}, and so is the family-wise error in {listed(errors)}."
    else:
        yield f"{held}, and in no partial null."


def _nulls_searched(found: Calibration, patients: int) -> str:
    spans = {"means of the reference": found.means, "SDs": found.sds}
    ranges = " and ".join(f"{name} from {s[0]:.4g} to {s[1]:.4g}" for name, s in spans.items() if s)
    if found.exact:
        return f"Exact, for {patients:,} patients and all {ranges}."
    return (
        f"{found.trials:,} fresh simulated trials of {patients:,} patients in each null: the "
        f"scenarios' own, and a grid of {ranges}."
        + (" Each is also run with a drift of half an SD, if it can be." if found.drift else "")
    )


def _worst_null(found: Calibration) -> str:
    params, where = found.worst_scenario.params, f"a mean of {found.worst_null:.4g}"
    if found.partial_nulls and np.ptp(params.mean, axis=1).any():
        where = f"means of {listed([f'{mean:.4g}' for mean in np.mean(params.mean, axis=0)])}"
    if found.sds:
        where += (
            f", SDs {' and '.join(f'{sd:.3g}' for sd in found.worst_scenario.truth.residual_sd[0])}"
        )
    return where


def calibration_tables(
    study_patients: int | None, results: list[CaseResult[CalibrationResult]]
) -> Iterator[Part]:
    for case in results:
        found, test, patients, _ = case.value
        rows = [
            [
                f"worst type I error before calibration, at {_worst_null(found)}"
                + ", with drift" * (found.worst_scenario.truth.drift is not None),
                _level(found.worst_type_one_error, found.trials),
            ],
            ["calibrated bound at the last look", f"{found.critical_value:.6g}"]
            if test.monitor
            else ["calibrated critical value", str(found.critical_value)],
            ["worst type I error after calibration", _level(found.type_one_error, found.trials)],
        ]
        if not found.exact:
            rows.append(["its 95% upper bound", number(found.type_one_error_bound, 4)])
        rows += [
            [f"calibrated rejection rate, in {name}", number(power, 4)]
            for name, power in found.power.items()
        ]
        yield title(f"Design {case.design_name}")
        yield _nulls_searched(found, patients)
        yield Grid(["", case.design_name], rows)
        yield test.sentence()
        yield from _nulls_held(test, found.partial_nulls)
        yield from _how_to_use(case.value, study_patients)


def _methods_in_words(found: Gradient) -> str:
    names = (name for name, method in found.methods.items() if method == "differences")
    stems = dict.fromkeys(name.partition("[")[0] for name in names)
    if set(found.methods.values()) == {"differences"}:
        return "They are finite differences."
    but = f", but finite differences for {listed(stems)}" if stems else ""
    return f"They are likelihood-ratio estimates{but}."


def gradient_tables(results: list[CaseResult[Gradient]]) -> Iterator[Part]:
    for case in results:
        found, result = case.value, case.value.result
        names = [n for n in _DIFFERENTIATED if n in result.measures and np.isfinite(result[n].mean)]
        names += [name for name in result.metrics if not np.ndim(result[name].mean)]
        rows = [["the result itself", "", *(f"{result[name].mean:z.5g}" for name in names)]]
        for setting, value in found.values.items():
            slopes = (map(float, found[name][setting]) for name in names)
            cells = (
                with_error(slope, error) if error else f"{slope:z.4g}" for slope, error in slopes
            )
            rows.append([f"slope in {setting}", f"{value:.6g}", *cells])
        how = (
            "They are exact; whole numbers and predictability take differences."
            if result.exact
            else f"Monte Carlo standard errors are in brackets. {_methods_in_words(found)}"
        )
        yield title(f"Design {case.design_name}, scenario {case.scenario_name}")
        yield Grid(["", "at", *(_DIFFERENTIATED.get(name, name) for name in names)], rows)
        yield f"Slopes are for {result.patients:,} patients. {how}"


def tuning_tables(
    goal: float | None,
    objective: str,
    study_patients: int | None,
    results: list[CaseResult[TuningResult]],
) -> Iterator[Part]:
    for design in dict.fromkeys(case.design_name for case in results):
        own = [case.value for case in results if case.design_name == design]
        first, tuned = own[0], own[0].tuning
        rows = [
            [
                name := each.scenario_name,
                f"{each.simulated_mean_response or tuned.mean_response[name]:z.5g}",
                number((tuned.exact_power or tuned.power)[name], 4),
                measured(simulated_power(each.simulation)) if each.simulation else MISSING,
            ]
            for each in own
        ]
        values = ", ".join(f"{name} = {value:.6g}" for name, value in tuned.values.items())
        if is_long := len(tuned.values) > _MOST_LISTED_VALUES:
            values = f"{len(tuned.values):,} numbers were tuned"
        power = "exact power" if first.is_exact else "power by formula"
        table = Grid(["scenario", "mean response", power, "simulated power"], rows)
        yield title(f"Design {design}: {values}")
        yield table.without(power) if tuned.objective is not None and not first.is_exact else table
        if tuned.objective is not None:
            yield f"The objective, {objective}, is {tuned.objective:.4g}."
        for words, value in tuned.constraints.items():
            yield f"Under the constraint {words}, the value is {value:.4g}."
        yield first.test.sentence()
        aim = "No power is required" if goal is None else f"The goal is a power of {goal:g}"
        yield f"{aim} with {first.patients:,} patients. {_VERDICTS[tuned.confirmed]}."
        if tuned.best_possible is not None:
            yield (
                f"At that power, level and critical value, no design with the same burn-in and "
                f"floor can beat a mean response of {tuned.best_possible:.5g}"
                f"{', averaged over the scenarios' * (len(own) > 1)}."
            )
        if tuned.type_one_error is not None:
            where = "over the whole null" if first.is_exact else "in the nulls tried"
            level = _level(tuned.type_one_error, first.level_trials)
            yield f"With that analysis the type I error is {level} {where}."
            yield from _nulls_held(first.test, tuned.partial_nulls)
            if is_long:
                yield "The study that --output writes has these numbers and this test."
            else:
                yield from _how_to_use(first, study_patients)
        if tuned.stress_tests:
            yield from ("", stress_table(tuned.stress_tests), BENEFIT)
