"""The records of calibrate, gradient and tune, laid out as tables."""

import numpy as np
from rich.console import RenderableType

from jaxcara.plain_data import inline_table
from jaxcara.report.analysis_words import listed, recorded_analysis
from jaxcara.report.planning_tables import simulated_power
from jaxcara.report.records import Record
from jaxcara.report.terminal import case_title, line, number, table, title, with_error

_DIFFERENTIATED = {
    "rejection": "rejection rate",
    "enrolled": "expected size",
    "mean_response": "mean response",
    "failures": "failures",
    "better_arm_share": "share on the better arm",
    "predictability": "predictability",
}


def _level(record: Record, name: str) -> str:
    rate = record[name]
    return number(rate, 5) if record["exact"] else with_error(rate, record[f"{name}_error"])


def _to_state(record: Record, study_patients: int | None) -> list[RenderableType]:
    """What a study file must say to run the trial that was found."""
    if monitor := record["monitoring"]:
        moved = "alpha", "futility", "superiority", "inferiority"
        name, keys = "monitoring", {key: monitor[key] for key in moved if key in monitor}
    else:
        name, keys = "analysis", record["analysis_keys"]
    also = f"Keep any other keys that the design's {name} has."
    if record["patients"] != study_patients:
        also += f" It holds only with patients = {record['patients']} under [trial]."
    return [line(f"To use it, give the design {name} = {inline_table(keys)}."), line(also)]


def _nulls_held(record: Record) -> list[RenderableType]:
    """With several arms, a level is of the global null unless it says otherwise."""
    if len(record["arms"]) == 2:
        return []
    held = "The level is held in the global null, where no arm has an effect"
    if not record["partial_nulls"]:
        return [line(f"{held}, and in no partial null.")]
    errors = [f"{name} ({number(rate, 4)})" for name, rate in record["partial_nulls"].items()]
    return [line(f"{held}, and so is the family-wise error in {listed(errors)}.")]


def _searched(record: Record) -> str:
    spans = {"means of the reference": record["means"], "SDs": record["sds"]}
    ranges = " and ".join(f"{name} from {s[0]:.4g} to {s[1]:.4g}" for name, s in spans.items() if s)
    if record["exact"]:
        return f"Exact, for {record['patients']:,} patients and all {ranges}."
    return (
        f"{record['trials']:,} fresh simulated trials of {record['patients']:,} patients in each "
        f"null: the scenarios' own, and a grid of {ranges}."
    )


def calibration_tables(study_patients: int | None, results: list[Record]) -> list[RenderableType]:
    parts: list[RenderableType] = []
    for record in results:
        where = f"a mean of {record['worst_null']:.4g}"
        if record["partial_nulls"] and np.ptp(record["worst_null_mean"], axis=1).any():
            means = np.mean(record["worst_null_mean"], axis=0)
            where = f"means of {listed([f'{mean:.4g}' for mean in means])}"
        if record["sds"]:
            where += f", SDs {' and '.join(f'{sd:.3g}' for sd in record['worst_null_sd'][0])}"
        rows = [
            [
                f"worst type I error as it stands, at {where}",
                _level(record, "worst_type_one_error"),
            ],
            ["last look's bound that holds the level", f"{record['critical_value']:.6g}"]
            if record["monitoring"]
            else ["critical value that holds the level", str(record["critical_value"])],
            ["worst type I error at that value", _level(record, "type_one_error")],
        ]
        if not record["exact"]:
            rows.append(["its 95% upper bound", number(record["type_one_error_bound"], 4)])
        rows += [
            [f"rejection rate at that value, in {name}", number(power, 4)]
            for name, power in record["power"].items()
        ]
        parts += [
            title(f"Design {record['design']}"),
            line(_searched(record)),
            table(["", record["design"]], rows),
            line(f"Analysis: {recorded_analysis(record)}."),
            *_nulls_held(record),
            *_to_state(record, study_patients),
        ]
    return parts


def gradient_tables(results: list[Record]) -> list[RenderableType]:
    parts: list[RenderableType] = []
    for record in results:
        means, slopes, errors = (record[key] for key in ("measures", "gradient", "gradient_error"))
        shown = [name for name in _DIFFERENTIATED if np.isfinite(means.get(name, np.nan))]
        rows = [["the result itself", "", *(f"{means[name]:z.5g}" for name in shown)]]
        for setting, value in record["values"].items():
            pairs = ((slopes[name][setting], errors[name][setting]) for name in shown)
            cells = (
                with_error(slope, error) if error else f"{slope:z.4g}" for slope, error in pairs
            )
            rows.append([f"slope in {setting}", f"{value:.6g}", *cells])
        how = (
            "They are exact; whole numbers and predictability take differences."
            if record["exact"]
            else "Monte Carlo errors are in brackets."
        )
        parts += [
            case_title(record),
            table(["", "at", *map(_DIFFERENTIATED.__getitem__, shown)], rows),
            line(f"Slopes are for {record['patients']:,} patients. {how}"),
        ]
    return parts


def tuning_tables(study_patients: int | None, results: list[Record]) -> list[RenderableType]:
    parts: list[RenderableType] = []
    for design in dict.fromkeys(record["design"] for record in results):
        own = [record for record in results if record["design"] == design]
        first = own[0]
        rows = [
            [
                r["scenario"],
                f"{r['simulated_mean_response'] or r['mean_response']:z.5g}",
                number(r["exact_power" if r["exact"] else "power"], 4),
                *simulated_power(r),
            ]
            for r in own
        ]
        values = ", ".join(f"{name} = {value:.6g}" for name, value in first["values"].items())
        power = "exact power" if first["exact"] else "power by formula"
        verdicts = {
            True: "Level and power are confirmed",
            False: "It is not confirmed",
            None: "No trial was run, so neither it nor the level is confirmed",
        }
        parts += [
            title(f"Design {design}: {values}"),
            table(["scenario", "mean response", power, "simulated power"], rows),
            line(f"Analysis: {recorded_analysis(first)}."),
            line(
                f"The goal is a power of {first['goal']:g} with {first['patients']:,} patients. "
                f"{verdicts[first['confirmed']]}."
            ),
        ]
        if first["type_one_error"] is not None:
            where = "over the whole null" if first["exact"] else "in the nulls tried"
            level = _level(first, "type_one_error")
            parts += [
                line(f"With that analysis the type I error is {level} {where}."),
                *_nulls_held(first),
                *_to_state(first, study_patients),
            ]
    return parts
