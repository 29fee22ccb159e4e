"""Simulations of several designs in several scenarios, as one table."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxcara.inference.hypotheses import is_on_edge
from jaxcara.report.analysis_words import by_design, describe_analysis
from jaxcara.report.benefit import benefit_title, shown_benefit
from jaxcara.report.looks import PENDING, UNADJUSTED
from jaxcara.report.terminal import MISSING, Grid, number, with_error
from jaxcara.simulation.characteristics import metrics_by_name
from jaxcara.simulation.results import (
    Calibrated,
    Simulation,
    calibrated_power,
    labelled_entries,
    power_of,
)
from jaxcara.spec.trial_spec import IGNORES_LOOKS

# By design, then scenario.
Results = Mapping[tuple[str, str], Simulation]

TESTS = {"": "test", "score_": "score", "interaction_": "interaction"}


def in_scenario(results: Results, scenario: str) -> dict[str, Simulation]:
    return {design: result for (design, name), result in results.items() if name == scenario}


def nulls_first(results: Results) -> list[str]:
    """The scenarios, in the order in which their details are shown."""
    names = dict.fromkeys(name for _, name in results)
    return sorted(names, key=lambda n: not any(r.is_null for r in in_scenario(results, n).values()))


def of_design(results: Results, design: str) -> dict[str, Simulation]:
    return {scenario: result for (name, scenario), result in results.items() if name == design}


def main_scenario(results: Results) -> str:
    """The scenario that the answer is about.

    It is the first in which every design has a power. Failing that, it is the first in which some
    design has one, and then the first that is not a null.
    """

    def interest(name: str) -> tuple[bool, bool, bool]:
        own = in_scenario(results, name).values()
        has_power = [result.power is not None for result in own]
        return all(has_power), any(has_power), not all(result.is_null for result in own)

    return max(dict.fromkeys(name for _, name in results), key=interest)


def worst_null(results: Results, design: str) -> str | None:
    """The null or partial null in which the design's type I error is the highest."""
    rates = {name: result.type_one_error for name, result in of_design(results, design).items()}
    known = {name: rate for name, rate in rates.items() if rate is not None}
    return max(known, key=known.__getitem__, default=None)


def can_be_calibrated(results: Results) -> bool:
    """Whether some design rejects too often in a null, which a critical value could correct."""
    return any(r.is_null and r.is_inflated and not r.monitoring for r in results.values())


def _calibrating_nulls(results: Results, design: str, scenario: str) -> list[Simulation]:
    result = results[design, scenario]
    # Only the same test's statistic is on the same scale.
    nulls = [r for r in of_design(results, design).values() if r.is_null and r.test == result.test]
    has_edge = any(is_on_edge(null.analysis, null.scenario.truth) for null in nulls)
    return nulls if has_edge and result.monitoring is None else []


def calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    nulls = _calibrating_nulls(results, design, scenario)
    return results[design, scenario].calibrated(*nulls) if nulls else None


def power_at_calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    nulls = _calibrating_nulls(results, design, scenario)
    return calibrated_power(results[design, scenario], nulls) if nulls else None


def undefined(result: Simulation, test: str) -> np.ndarray:
    """The number of trials with no statistic. `test` is the prefix of its measures' names."""
    return result.trials - result[f"{test}statistic"].trials


def missing_responses(result: Simulation) -> float:
    """The number of missing responses that a trial can expect."""
    missing = result.scenario.truth.missing
    return 0.0 if missing is None else float((missing * result["patients"].mean).sum())


def remarks(own: dict[str, Simulation]) -> list[str]:
    """Each design's test, and the reason for any that is withheld."""
    tests = {
        design: describe_analysis(result.analysis, result.alpha, result.scenario, result.monitoring)
        for design, result in own.items()
    }
    reasons = {name: why for result in own.values() for name, why in result.withheld.items()}
    notes = [
        f"The {name} test is withheld: {why}."
        for name, why in reasons.items()
        if why != IGNORES_LOOKS
    ]
    truth = next(iter(own.values())).scenario.truth
    model = truth.params.layout.response_model
    if any(result.monitoring for result in own.values()):
        notes.append(PENDING if model.has_fixed_information else UNADJUSTED)
    if np.isnan(truth.true_effects()).any():
        notes.append("Where the true hazard ratio is not one number, it has no bias or coverage.")
    if IGNORES_LOOKS in reasons.values():
        notes.append("Tests that make no allowance for the looks are withheld.")
    if any(result.test == "custom" for result in own.values()):
        notes.append(
            f"Bias and coverage take a custom test's estimates to be {model.words.effects}."
        )
    return [*by_design(tests), *notes]


def _critical(found: Calibrated, is_exact: bool) -> str:
    return str(found.critical_value) if is_exact else f"{found.critical_value:.3f}"


def _count(count: object) -> str:
    """A number of trials or solves, which in an exact result is a mean for one trial."""
    return f"{count:.2g}" if isinstance(count, float) else f"{count:,}"


def _headline_rows(results: Results, scenario: str) -> Iterator[list[str]]:
    """The rows for power, calibration and benefit, which the answer above the tables quotes."""
    own = in_scenario(results, scenario)
    first, powers = next(iter(own.values())), list(map(power_of, own.values()))
    if any(powers):
        yield ["power", *(with_error(m.mean, m.error) if m else MISSING for m in powers)]
    if can_be_calibrated(results):
        found = [calibration(results, design, scenario) for design in own]
        scales = {"z" if r.analysis.sides == 1 else "chi-square" for r in own.values()}
        values = (_critical(c, first.exact) if c else MISSING for c in found)
        if any(found):
            yield [f"calibrated critical value ({' or '.join(sorted(scales))})", *values]
        found = [power_at_calibration(results, design, scenario) for design in own]
        rates = (with_error(c.rejection_rate, c.error) if c else MISSING for c in found)
        if any(found):
            yield ["calibrated power", *rates]
    if not all(result.is_null for result in own.values()):
        yield [benefit_title(first), *map(shown_benefit, own.values())]


def _labels(own: dict[str, Simulation]) -> dict[str, str]:
    """The rows' labels by measure. Each says whom it counts, if that is not every patient."""
    first = next(iter(own.values()))
    labels = {name: metric.label for name, metric in metrics_by_name().items()}
    if any(result.monitoring for result in own.values()):
        labels["failures"] += " of those enrolled"
        labels["mean_response"] += " of those enrolled"
    elif len({result.analysis.title for result in own.values()}) == 1:
        labels["rejection"] += f", {first.analysis.title} test"
    if first.scenario.truth.missing is not None:
        labels["failures"] = f"known {labels['failures']}"
    return {**labels, **first.scenario.params.layout.response_model.words.metric_labels}


def _metric_rows(own: dict[str, Simulation]) -> Iterator[list[str]]:
    labels = _labels(own)
    for metric in sorted(metrics_by_name().values(), key=lambda metric: metric.table_rank):
        name = metric.name
        shown = [r for r in own.values() if name in r.measures and metric.is_informative(r)]
        if not (metric.label and shown):
            continue
        measures = [result.measures.get(name) for result in own.values()]
        entries = list(labelled_entries(shown[0], name))
        for index, which in entries:
            cells = [with_error(m.mean[index], m.error[index]) if m else MISSING for m in measures]
            if set(cells) != {MISSING}:
                yield [", ".join([labels[name], *which]) if entries[1:] else labels[name], *cells]
            if (places := metric.sd_decimals) is not None:
                yield ["its SD", *(number(m.sd[index] if m else None, places) for m in measures)]


def compare(results: Results, scenario: str) -> Grid:
    """A row for each measure that is defined, and a column for each design."""
    own = in_scenario(results, scenario)
    first, rows = next(iter(own.values())), list(_metric_rows(own))
    rows[1:1] = _headline_rows(results, scenario)
    counts = {
        f"trials with no {label} statistic": [
            undefined(r, test) * (label not in r.withheld) for r in own.values()
        ]
        for test, label in TESTS.items()
        if f"{test}statistic" in first.measures and (label, first.test) != ("score", "log-rank")
    }
    rows += [[label, *map(_count, each)] for label, each in counts.items() if any(each)]
    if first.scenario.truth.missing is not None:
        rows.append(["missing responses", *(f"{missing_responses(r):,.1f}" for r in own.values())])
    rows.append(["failed solves", *(_count(result.unconverged) for result in own.values())])
    return Grid(["", *own], rows)
