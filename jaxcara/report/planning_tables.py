"""The planning commands' records, laid out as tables."""

from typing import Any

import numpy as np
from rich.console import RenderableType

from jaxcara.model.scenario import Scenario
from jaxcara.report.analysis_words import TITLES, listed, recorded_analysis
from jaxcara.report.margins import Rows
from jaxcara.report.records import Record
from jaxcara.report.terminal import MISSING, case_title, line, number, table, title, with_error

_MOST_SENSITIVITIES = 40
_NO_TARGET = {None: "It has no target.", "not_finite": "Its target is undefined here."}


def target_tables(trial: Scenario, results: list[Record]) -> list[RenderableType]:
    parts: list[RenderableType] = []
    rows = Rows(trial)
    for record in results:
        parts.append(case_title(record))
        if record["target"] is None:
            parts.append(line(_NO_TARGET.get(record["status"], "The solve did not converge.")))
            continue
        shares = _margins(record, rows) if rows.are_margins else _shares(record)
        parts += [*map(line, rows.notes), shares, *map(line, _merits(record))]
        if "sensitivity" in record:
            parts += _sensitivities(record)
    return parts


def _margins(record: Record, rows: Rows) -> RenderableType:
    weights = record["prevalence"][:, None]
    numbers = np.c_[rows.total(weights), rows.mean(record["limit"], weights)]
    cells = [
        [name, *(number(x, 4) for x in row)] for name, row in zip(rows.labels, numbers, strict=True)
    ]
    return table([rows.heading, "prevalence", *record["arms"]], cells)


def _shares(record: Record) -> RenderableType:
    columns = {"target": record["target"]}
    if abs(record["limit"] - record["target"]).max() > 1e-6:
        columns["limit"] = record["limit"]
    columns |= {"n Var": record["asymptotic_variance"], "bound": record["variance_lower_bound"]}
    if record["variance_with_estimates"] is not None:
        columns["with estimates"] = record["variance_with_estimates"]
    if "patients" in record:
        variance = columns["with estimates" if "with estimates" in columns else "n Var"]
        columns[f"SD at {record['patients']:,}"] = np.sqrt(
            np.clip(variance, 0, None) / record["patients"]
        )
    rows = [
        [
            "" if arm else record["strata"][stratum],
            record["arms"][arm],
            "" if arm else number(record["prevalence"][stratum]),
            *(number(values[stratum, arm], 4) for values in columns.values()),
        ]
        for stratum, arm in np.ndindex(record["target"].shape)
    ]
    return table(["stratum", "arm", "prevalence", *columns], rows, labels=2)


def _merits(record: Record) -> list[str]:
    first = [
        f"Efficiency ({record['information']}) {number(record['efficiency'])}",
        f"ethical efficiency {number(record['ethical_efficiency'])}",
        f"ethical gain {number(record['ethical_gain'])}",
    ]
    second = [f"Mean response {record['mean_response']:z.5g}"]
    if record["weight"] is not None:
        first.append(f"weight {number(record['weight'])}")
    if "power" in record:
        how = "simulation" if record["simulated"] else "formula"
        second.append(f"power by {how} {number(record['power'])}")
    if record["residual"]:
        second.append(f"solver's residual {record['residual']:.1e}")
    if record["multipliers"] is not None:
        listed = ", ".join(f"{value:.4g}" for value in record["multipliers"])
        second.append(f"constraints' multipliers {listed}")
    tests = [[f"Analysis: {recorded_analysis(record)}"]] if "power" in record else []
    return [f"{'; '.join(phrases)}." for phrases in (first, second, *tests)]


def _sensitivities(record: Record) -> list[RenderableType]:
    strata, arms = record["strata"], record["arms"]
    rows = []
    for name, slopes in record["sensitivity"].items():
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


def simulated_power(record: Record) -> list[str]:
    if "simulated_power" not in record:
        return [MISSING]
    return [with_error(record["simulated_power"], record["simulated_power_error"])]


def _checked(record: Record) -> list[str]:
    if "confirmed" not in record:
        return [MISSING] * 3
    rate = record["type_one_error"]
    level = MISSING if rate is None else with_error(rate, record["type_one_error_error"])
    return [*simulated_power(record), level, "yes" if record["confirmed"] else "no"]


def _count(patients: int | None) -> str:
    return MISSING if patients is None else f"{patients:,}"


def _levels_checked(results: list[Record]) -> list[RenderableType]:
    """Say of which nulls the type I error was checked, where that is not plain."""
    if not any("confirmed" in record for record in results):
        if any(record["simulated"] and record["monitoring"] for record in results):
            return [line("No type I error was checked. For that, add --confirm.")]
        return []
    if len(results[0]["arms"]) == 2:
        return []
    return [
        line("The type I error is that of the global null, where no arm has an effect."),
        *(
            line(
                f"Scenario {r['scenario']} is a partial null, in which design {r['design']} has a "
                f"family-wise error of {number(r['familywise_error'], 4)}."
            )
            for r in results
            if "familywise_error" in r
        ),
    ]


def size_tables(results: list[Record]) -> list[RenderableType]:
    is_checked = any("confirmed" in record for record in results)
    has_looks = any("enrolled_mean" in record for record in results)
    rows = [
        [
            r["design"],
            r["scenario"],
            TITLES.get(r["test"], MISSING),
            _count(r["patients"]),
            *([_count(r["events"]), number(r["duration"], 2)] if "events" in r else []),
            *[
                number(r.get(key, r["patients"]), 1)
                for key in ("enrolled_mean", "null_enrolled_mean")
            ]
            * has_looks,
            *_checked(r) * is_checked,
        ]
        for r in results
    ]
    headers = ["design", "scenario", "test", "patients"]
    headers += ["events", "duration"] * ("events" in results[0])
    headers += ["expected", "expected in a null"] * has_looks
    headers += ["simulated power", "type I error", "confirmed"] * is_checked
    sized = [record for record in results if record["test"]]
    tests = dict.fromkeys(map(recorded_analysis, sized))
    parts: list[RenderableType] = [
        title(f"Patients for a power of {results[0]['power']:g}"),
        table(headers, rows, labels=3),
        *(line(f"Analysis: {test}.") for test in tests),
    ]
    if simulated := list(dict.fromkeys(r["design"] for r in sized if r["simulated"])):
        parts.append(
            line(
                f"The size of {listed(simulated)} is from simulated trials, at the bounds as given."
            )
        )
    parts += _levels_checked(sized)
    by_arm = [
        [
            r["design"],
            r["scenario"],
            arm,
            r["arm_comparisons"].capitalize(),
            number(power),
            _count(size),
        ]
        for r in sized
        if "arm_power" in r
        for arm, power, size in zip(r["arms"], r["arm_power"], r["arm_patients"], strict=False)
    ]
    if by_arm:
        headers = ["design", "scenario", "arm", "by", "power at that size", "patients for the goal"]
        parts += [
            line("That is the power to find some difference, and not that of each arm."),
            title(f"Each arm against {results[0]['arms'][-1]}"),
            table(headers, by_arm, labels=4),
        ]
    return parts


def frontier_tables(results: list[Record]) -> list[RenderableType]:
    """Designs that share a frontier share its table."""
    parts: list[RenderableType] = []
    groups: dict[Any, list[Record]] = {}
    for record in results:
        key = record["scenario"], record["information"], record["efficiency"].tobytes()
        groups.setdefault((*key, record["allocation"].tobytes()), []).append(record)
    flat = {r["scenario"]: r["is_null"] for r in results if not r["has_frontier"]}
    for scenario, is_null in flat.items():
        why = "its arms are equal" if is_null else "its arms differ only over time, as by drift"
        parts.append(line(f"Scenario {scenario} has no frontier: {why}."))
    for group in (group for group in groups.values() if group[0]["has_frontier"]):
        first = group[0]
        names = ["efficiency", "weight", "ethical_efficiency", "mean_response"]
        headers, columns = (
            [name.replace("_", " ") for name in names],
            [first[name] for name in names],
        )
        headers[0] += f" ({first['information']})"
        tests = {recorded_analysis(r): r for r in reversed(group) if r["power"] is not None}
        for record in tests.values():
            headers.append("power" + f", {record['design']}" * (len(tests) > 1))
            columns.append(record["power"])
        rows = [[number(value, 4) for value in point] for point in zip(*columns, strict=True)]
        parts += [title(f"Scenario {first['scenario']}"), table(headers, rows, labels=0)]
        parts += [line(f"The power is a large-sample one: {test}.") for test in tests]
        parts += [
            line(
                f"Design {record['design']} has efficiency {number(own['efficiency'], 4)} and "
                f"ethical efficiency {number(own['ethical_efficiency'], 4)}."
            )
            for record in group
            if (own := record["design_point"])
        ]
    return parts
