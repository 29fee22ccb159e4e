"""Simulations of several designs in several scenarios, as one table."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxcara.report.analysis_words import describe_test
from jaxcara.report.benefit import benefit_title, shown_benefit
from jaxcara.report.findings import grouped
from jaxcara.report.looks import PENDING, UNADJUSTED
from jaxcara.report.simulations import (
    Results,
    calibrated_powers,
    calibration,
    can_be_calibrated,
    first_of,
    has_effect,
    has_looks,
    in_scenario,
    missing_responses,
    undefined,
)
from jaxcara.report.terminal import MISSING, Grid, measured, number, with_error
from jaxcara.simulation.characteristics import metrics_by_name
from jaxcara.simulation.results import (
    Calibrated,
    Simulation,
    labelled_entries,
    power_of,
)
from jaxcara.spec.trial_spec import IGNORES_CONTINUOUS, IGNORES_LOOKS

ADJUSTED = (
    "The adjusted estimates allow for the design. They aim to be above the truth in half of the "
    "trials, and can still have a bias in their mean."
)
_TESTS = {"": "test", "score_": "score", "interaction_": "interaction"}


def test_in_words(result: Simulation) -> str:
    return describe_test(result.analysis, result.alpha, result.scenario, result.monitoring)


def analyses_in_words(own: Mapping[str, Simulation]) -> Iterator[str]:
    """A sentence for each different test among the designs."""
    for owner, text in grouped({design: test_in_words(result) for design, result in own.items()}):
        yield f"Analysis{owner}: {text}."


def remarks(own: dict[str, Simulation]) -> Iterator[str]:
    """What a reader of the table of measures must know, such as why a test is withheld."""
    reasons = {name: why for result in own.values() for name, why in result.withheld.items()}
    for name, why in reasons.items():
        if why not in (IGNORES_LOOKS, IGNORES_CONTINUOUS):
            yield f"The {name} test is withheld: {why}."
    truth = first_of(own).scenario.truth
    model = truth.params.layout.response_model
    if has_looks(own):
        yield PENDING if model.has_fixed_information else UNADJUSTED
    if any(np.isnan(result.analysis._true_effects(truth)).any() for result in own.values()):
        ratio = "ratio" if model.has_fixed_information else "hazard ratio"
        yield f"Where the true {ratio} is not one number, it has no bias or coverage."
    if any(result.analysis._effect_scale.is_ratio for result in own.values()):
        yield "The bias and the mean squared error of a ratio are those of its logarithm."
    if any(result.analysis._effect_scale.is_win_probability for result in own.values()):
        yield "The Wilcoxon test's bias is that of the probability of a higher response."
    if IGNORES_LOOKS in reasons.values():
        yield "Tests that make no allowance for the looks are withheld."
    if any(result.analysis.continuous_covariates for result in own.values()):
        yield "The secondary tests do not adjust for continuous covariates."
    if "adjusted_bias" in first_of(own).measures:
        yield ADJUSTED
    if IGNORES_CONTINUOUS in reasons.values():
        yield "Secondary tests are withheld if a design's shares depend on a continuous covariate."
    if any(result.test == "custom" for result in own.values()):
        yield f"Bias and coverage take a custom test's estimates to be {model.words.effects}."


def _critical(found: Calibrated, is_exact: bool) -> str:
    return str(found.critical_value) if is_exact else f"{found.critical_value:.3f}"


def _count(count: object) -> str:
    """A number of trials or solves, which in an exact result is a mean for one trial."""
    return f"{count:.2g}" if isinstance(count, float) else f"{count:,}"


def _headline_rows(results: Results, scenario: str) -> Iterator[list[str]]:
    """The rows for power, calibration and benefit, which the answer above the tables quotes."""
    own = in_scenario(results, scenario)
    first, powers = first_of(own), list(map(power_of, own.values()))
    if any(powers):
        yield ["power", *map(measured, powers)]
    if can_be_calibrated(results):
        found = [calibration(results, design, scenario) for design in own]
        scales = {"z" if r.analysis.sides == 1 else "chi-square" for r in own.values()}
        values = (_critical(c, first.exact) if c else MISSING for c in found)
        if any(found):
            yield [f"calibrated critical value ({' or '.join(sorted(scales))})", *values]
    if any(found := calibrated_powers(results, scenario)):
        rates = (with_error(c.rejection_rate, c.error) if c else MISSING for c in found)
        yield ["calibrated power", *rates]
    if has_effect(own):
        yield [benefit_title(first), *map(shown_benefit, own.values())]


def _labels(own: dict[str, Simulation]) -> dict[str, str]:
    """The rows' labels by measure. Each says whom it counts, if that is not every patient."""
    first = first_of(own)
    labels = {name: metric.label for name, metric in metrics_by_name().items()}
    if has_looks(own):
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
            cells = [measured(m, *index) for m in measures]
            if set(cells) != {MISSING}:
                yield [", ".join([labels[name], *which]) if entries[1:] else labels[name], *cells]
            if (places := metric.sd_decimals) is not None:
                yield ["its SD", *(number(m.sd[index] if m else None, places) for m in measures)]


def own_metric_rows(own: Mapping[str, Simulation]) -> Iterator[list[str]]:
    """A row for each number of the user's own metrics."""
    first = first_of(own)
    for name in first.metrics:
        for index, which in labelled_entries(first, name):
            yield [", ".join([name, *which]), *(measured(r[name], *index) for r in own.values())]


def compare(results: Results, scenario: str) -> Grid:
    """A row for each measure that is defined, and a column for each design."""
    own = in_scenario(results, scenario)
    first, rows = first_of(own), [*_metric_rows(own), *own_metric_rows(own)]
    rows[1:1] = _headline_rows(results, scenario)
    counts = {
        f"trials with no {label} statistic": [
            undefined(r, test) * (label not in r.withheld) for r in own.values()
        ]
        for test, label in _TESTS.items()
        if f"{test}statistic" in first.measures and (label, first.test) != ("score", "log-rank")
    }
    rows += [[label, *map(_count, each)] for label, each in counts.items() if any(each)]
    if first.scenario.truth.missing is not None:
        rows.append(["missing responses", *(f"{missing_responses(r):,.1f}" for r in own.values())])
    rows.append(["failed solves", *(_count(result.unconverged) for result in own.values())])
    return Grid(["", *own], rows)
