"""Results over priors, grids and stress tests, as records, tables and plots."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcara.plain_data import Record
from jaxcara.report.figures import add_legend, canvas, styled
from jaxcara.report.records import analysis_record, measure_fields, metric_fields, own_metric_fields
from jaxcara.report.terminal import MISSING, Grid, Part, measured, title
from jaxcara.simulation.grid import Point
from jaxcara.simulation.moments import Measure
from jaxcara.simulation.over_prior import PriorSimulation
from jaxcara.simulation.results import Simulation, labelled_entries
from jaxcara.simulation.stress import StressTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# By design.
OverPrior = Mapping[str, PriorSimulation]
OverGrid = Mapping[str, Sequence[Point]]

_HEADINGS = {
    "assurance": "assurance",
    "power": "power",
    "type_one_error": "type I error",
    "benefit": "benefit",
    "enrolled": "expected sample size",
}
BENEFIT = "The benefit is the gain in a patient's mean response over equal randomization."
PRIOR_CAPTION = (
    "Assurance is the chance that an arm is declared better. The power is averaged over the truths "
    f"that have one, and the type I error over any that are nulls. {BENEFIT}"
)


def _batch_record(result: Simulation) -> Record:
    record: Record = {"patients": result.patients, "trials": result.trials, "seed": result.seed}
    record |= {
        "alpha": result.alpha,
        **analysis_record(result.analysis, result.scenario, result.monitoring),
    }
    for name in _HEADINGS:
        stem = "enrolled_mean" if name == "enrolled" else name
        record |= measure_fields(stem, result.measures.get(name))
    return record | metric_fields(result, "mean") | own_metric_fields(result)


def prior_record(name: str, result: PriorSimulation) -> Record:
    return {"prior": name, **_batch_record(result._labelled)}


def point_record(point: Point) -> Record:
    shares = measure_fields("arm_share", point.result["arm_share"])
    return {"multiple": point.multiple, **_batch_record(point.result), **shares}


def stress_records(tests: Sequence[StressTest]) -> list[Record]:
    records: list[Record] = []
    for variant, *measures in tests:
        records.append({"variant": variant})
        for name, measure in zip(StressTest._fields[1:], measures, strict=True):
            records[-1] |= measure_fields(name, measure)
    return records


def _columns(results: Sequence[Simulation], names: Sequence[str]) -> dict[str, list[str]]:
    """Those of the measures that some result has, and then the user's own metrics."""
    columns = {_HEADINGS[n]: [measured(r.measures.get(n)) for r in results] for n in names}
    for name in results[0].metrics:
        for index, which in labelled_entries(results[0], name):
            columns[", ".join([name, *which])] = [measured(r[name], *index) for r in results]
    return {heading: cells for heading, cells in columns.items() if set(cells) != {MISSING}}


def prior_table(results: OverPrior) -> Grid:
    columns = _columns([each._labelled for each in results.values()], list(_HEADINGS))
    return Grid.of_columns({"design": list(results), **columns})


def prior_tables(results: Mapping[str, OverPrior]) -> Iterator[Part]:
    for name, own in results.items():
        yield from (title(f"Prior {name}"), prior_table(own))
    if results:
        yield PRIOR_CAPTION


def grid_table(results: OverGrid) -> Grid:
    designs = [name for name, points in results.items() for _ in points]
    points = [each for own in results.values() for each in own]
    columns = {
        "design": designs,
        "scenario": [each.scenario for each in points],
        "multiple": [f"{each.multiple:g}" for each in points],
        "patients": [f"{each.patients:,}" for each in points],
    }
    return Grid.of_columns(columns | _columns([p.result for p in points], list(_HEADINGS)[1:]), 2)


def stress_table(tests: Sequence[StressTest]) -> Grid:
    rows = [
        [
            each.variant,
            *map(measured, (each.power, each.power_if_equal, each.type_one_error, each.benefit)),
        ]
        for each in tests
    ]
    return Grid(["stress test", "power", "power if equal", "type I error", "benefit"], rows)


def _right_or_wrong(point: Point) -> Measure:
    """The power, which a null replaces by its type I error, as in any power function."""
    return point.result["power" if point.result["power"].trials else "rejection"]


def _draw_curves(axes: Sequence["Axes"], results: OverGrid, along: str) -> list["Line2D"]:
    lines = []
    for _, points, style in styled(results):
        x = [getattr(each, along) for each in points]
        for ax, measures in zip(
            axes, (map(_right_or_wrong, points), (p.result["benefit"] for p in points)), strict=True
        ):
            mean, error = np.array([(each.mean, each.error) for each in measures]).T
            line = ax.errorbar(x, mean, 2 * error, markersize=3, linewidth=1.2, **style)
        lines.append(line[0])
    return lines


def power_curves(results: OverGrid, scenario: str) -> "Figure":
    """The power and the benefit: by size at the assumed effects, and by effect at the largest size.

    If the grid lacks the assumed effects, the multiple that is nearest to 1 takes their place.
    """
    own = {name: [p for p in points if p.scenario == scenario] for name, points in results.items()}
    first = next(iter(own.values()))
    sizes, multiples = sorted({p.patients for p in first}), sorted({p.multiple for p in first})
    usual = min(multiples, key=lambda each: abs(each - 1))
    panels = []
    if len(sizes) > 1 or len(multiples) == 1:
        words = "patients" if usual == 1 else f"patients, at {usual:g} times the effects"
        panels.append(("patients", words, lambda p: p.multiple == usual))
    if len(multiples) > 1:
        words = f"multiple of the effects, with {sizes[-1]:,} patients"
        panels.append(("multiple", words, lambda p: p.patients == sizes[-1]))
    with canvas(0.5 + 2.4 * len(panels)) as figure:
        for axes, (along, words, is_shown) in zip(
            figure.subplots(len(panels), 2, squeeze=False), panels, strict=True
        ):
            shown = {name: list(filter(is_shown, points)) for name, points in own.items()}
            lines = _draw_curves(axes, shown, along)
            axes[0].set(xlabel=words, ylabel="power", ylim=(0, 1.02))
            axes[1].set(xlabel=words, ylabel="benefit")
        add_legend(figure, zip(lines, own, strict=True))
    return figure
