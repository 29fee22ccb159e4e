"""Plots of simulated designs. Users' labels are never read as mathematics."""

import contextlib
import itertools
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TypedDict, TypeVar

import numpy as np

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.report.benefit import response_over_horizon
from jaxcara.report.simulations import first_of, has_looks
from jaxcara.report.terminal import plain
from jaxcara.simulation.moments import Measure
from jaxcara.simulation.results import Simulation, power_of, type_one_error_of
from jaxcara.sizing.frontier import Frontier

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# What a legend shows: a drawn line or point, and its label.
Entries = list[tuple["Line2D", str]]
# A frontier, and each design's efficiency and mean response.
FrontierPlot = tuple[Frontier, Mapping[str, tuple[float, float]]]

Value = TypeVar("Value")

MOST_STRATA = 12
MOST_ARMS = 6
# Okabe and Ito's colours, which most people with colour blindness can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = "osD^vP"


class Style(TypedDict, total=False):
    """How one design or arm is drawn."""

    color: str
    marker: str
    linestyle: str
    fillstyle: str
    markersize: float
    linewidth: float


@contextlib.contextmanager
def canvas(height: float) -> Iterator["Figure"]:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(
        {
            "text.parse_math": False,
            "text.usetex": False,
            "font.size": 9,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.formatter.useoffset": False,
            "legend.frameon": False,
        }
    ):
        yield Figure(figsize=(8, height), layout="constrained")


def label(text: str, width: int = 32) -> str:
    return textwrap.fill(plain(text), width, max_lines=3, placeholder="...")


def styles() -> Iterator[Style]:
    pairs = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    return ({"color": colour, "marker": marker} for colour, marker in pairs)


def styled(entries: Mapping[str, Value]) -> Iterator[tuple[str, Value, Style]]:
    """Each name and value, with its own colour and marker."""
    return zip(entries, entries.values(), styles(), strict=False)


def add_legend(figure: "Figure", entries: Iterable[tuple["Line2D", str]]) -> None:
    # Passing the labels explicitly stops matplotlib from hiding one that starts with an underscore.
    handles, names = zip(*entries, strict=True)
    columns = min(len(names), 6 if max(map(len, names)) < 15 else 3)
    figure.legend(handles, map(label, names), loc="outside upper center", ncols=columns)


def largest_strata(patients: Floats, most: int = MOST_STRATA) -> list[int]:
    """All strata or, if there are too many, the largest in a table `[strata, arms]`."""
    return sorted(np.argsort(-patients.sum(axis=1), kind="stable")[:most])


def allocation_path(results: Mapping[str, Simulation], arm: int = 0) -> "Figure":
    """An arm's mean share as the trial goes on, with a band of one SD, against its target.

    There is a panel for each of the twelve commonest strata. `results` maps names to simulations of
    one scenario that were run with `track`.

    Example:
        >>> scenario, design = jc.Scenario([[1, 0]]), jc.procedures.Complete()
        >>> result = jc.simulate(design, scenario, patients=100, track=range(10, 101, 10))
        >>> len(jc.plots.allocation_path({"equal": result}).axes)
        1
    """
    return paths(results, arm, largest_strata(first_of(results)["patients"].mean), 3)


def paths(results: Mapping[str, Simulation], arm: int, strata: list[int], across: int) -> "Figure":
    first = first_of(results)
    if not all(result.track for result in results.values()):
        raise InputError("this plot needs simulations that were run with track=[...].")
    names = first.scenario.strata
    columns = len(strata) if len(strata) <= across else 2 if len(strata) == 4 else across
    rows = math.ceil(len(strata) / columns)
    with canvas(1.1 + 6 / across * rows) as figure:
        axes: list[Axes] = []
        for place, stratum in enumerate(strata, 1):
            ax = figure.add_subplot(rows, columns, place, sharey=axes[0] if axes else None)
            axes.append(ax)
            ax.set_title(label(names[stratum], 100 // columns), fontsize=9)
            entries = []
            for name, result, style in styled(results):
                path, colour = result["path_allocation"], style["color"]
                mean, sd = path.mean[:, stratum, arm], path.sd[:, stratum, arm]
                entries.append((ax.plot(result.track, mean, color=colour)[0], name))
                ax.fill_between(
                    result.track,
                    (mean - sd).clip(0),
                    (mean + sd).clip(0, 1),
                    color=colour,
                    alpha=0.12,
                    linewidth=0,
                )
                if result.target is not None:
                    ax.axhline(
                        result.target[stratum, arm], color=colour, linestyle="--", linewidth=0.9
                    )
        add_legend(figure, [*entries, (axes[0].plot([], [], "k--", linewidth=0.9)[0], "target")])
        figure.supxlabel("patients enrolled", fontsize=9)
        figure.supylabel(label(f"share on {first.scenario.arms[arm]}", 50), fontsize=9)
    return figure


def spread(results: Mapping[str, Simulation], arm: int = 0) -> "Figure":
    """An arm's final share in each stratum: its mean, two SDs either way, and its target.

    Example:
        >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
        >>> jc.plots.spread({"equal": result}).axes[0].get_xlabel()
        'final share on arm 1'
    """
    first = first_of(results)
    strata = largest_strata(first["patients"].mean)
    with canvas(1.3 + len(strata) * max(0.45, 0.14 * len(results) + 0.15)) as figure:
        ax = figure.add_subplot()
        entries = _draw_spread(ax, results, "allocation", strata, arm)
        names = [label(first.scenario.strata[s]) for s in strata]
        ax.set_yticks(range(len(strata)), names, parse_math=False)
        ax.set_xlabel(label(f"final share on {first.scenario.arms[arm]}", 80))
        add_legend(figure, entries)
    return figure


def _draw_spread(
    ax: "Axes", results: Mapping[str, Simulation], measure: str, rows: list[int], arm: int
) -> Entries:
    entries, has_targets = [], measure == "allocation"
    for i, (name, result, style) in enumerate(styled(results)):
        places = np.arange(len(rows)) + 0.75 * ((i + 0.5) / len(results) - 0.5)
        mean, sd = result[measure].mean[rows, arm], result[measure].sd[rows, arm]
        ax.hlines(places, (mean - 2 * sd).clip(0), (mean + 2 * sd).clip(0, 1), style["color"])
        entries.append((ax.plot(mean, places, ls="", markersize=4, **style)[0], name))
        if result.target is not None and has_targets:
            ax.plot(result.target[rows, arm], places, "k|", markersize=6)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    target = ax.plot([], [], "k|")[0]
    return [*entries, (target, "target")] if has_targets else entries


def _rates(results: list[Simulation]) -> tuple[list[Measure], str]:
    """The most telling rate that all the results have, and its name."""
    for title, rate_of in ("power", power_of), ("type I error", type_one_error_of):
        rates = [rate for rate in map(rate_of, results) if rate is not None]
        if len(rates) == len(results):
            return rates, title
    return [result["rejection"] for result in results], "rejection rate"


def power_and_benefit(results: Mapping[str, Simulation]) -> "Figure":
    """Each design's power against its patients' mean response, with two Monte Carlo errors.

    Example:
        >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
        >>> jc.plots.power_and_benefit({"equal": result}).axes[0].get_ylabel()
        'power'
    """
    with canvas(3.6) as figure:
        add_legend(figure, _draw_power(figure.add_subplot(), results))
    return figure


def _draw_power(ax: "Axes", results: Mapping[str, Simulation]) -> Entries:
    first, entries = first_of(results), []
    rates, title = _rates(list(results.values()))
    for (name, result, style), y in zip(styled(results), rates, strict=True):
        x = response_over_horizon(result)
        point = ax.errorbar(x.mean, y.mean, 2 * y.error, 2 * x.error, ls="", **style)
        point[0].set_clip_on(False)
        entries.append((point[0], name))
    low, high = ax.get_ylim()
    ax.set_ylim(max(min(low, min(high, 1) - 0.02), 0), min(high, 1))
    ax.locator_params(axis="x", nbins=5)
    whose = ", with those spared" if has_looks(results) else ""
    ax.set_xlabel(f"mean response{whose} ({first.scenario.params.layout.better} is better)")
    ax.set_ylabel(title)
    return entries


def frontier(
    points: Frontier, designs: Mapping[str, tuple[float, float]] | None = None
) -> "Figure":
    """The best mean response at each efficiency. `designs` adds (efficiency, response) points.

    Example:
        >>> figure = jc.plots.frontier(jc.frontier(jc.Scenario([[1, 0]])), {"equal": (1, 0.5)})
        >>> len(figure.axes[0].lines)
        2
    """
    with canvas(3.6) as figure:
        add_legend(figure, _draw_frontier(figure.add_subplot(), points, designs or {}))
    return figure


def _draw_frontier(
    ax: "Axes", points: Frontier, designs: Mapping[str, tuple[float, float]]
) -> Entries:
    entries = [(ax.plot(points.efficiency, points.mean_response, color="0.4")[0], "frontier")]
    for name, point, style in styled(designs):
        drawn = ax.plot(*point, ls="", fillstyle="none", markersize=8, markeredgewidth=1.5, **style)
        entries.append((drawn[0], name))
    ax.set_xlabel("inferential efficiency")
    ax.set_ylabel("mean response")
    return entries


def trade_offs(results: Mapping[str, Simulation], curve: FrontierPlot | None = None) -> "Figure":
    """`power_and_benefit`, and beside it the frontier, if its points and designs are given."""
    with canvas(2.7) as figure:
        axes = figure.subplots(1, 1 + bool(curve), squeeze=False)[0]
        entries = _draw_power(axes[0], results)
        add_legend(figure, entries + (_draw_frontier(axes[1], *curve)[:1] if curve else []))
    return figure


def shares(results: Mapping[str, Simulation], rows: list[int], names: list[str]) -> "Figure":
    """A panel for each arm: its final share, in these strata or, if there are many, margins."""
    first = first_of(results)
    measure = "margin_allocation" if "margin_allocation" in first.measures else "allocation"
    arms = first.scenario.arms[: 1 if len(first.scenario.arms) == 2 else MOST_ARMS]
    with canvas(1.2 + len(rows) * (0.085 * len(results) + 0.12)) as figure:
        axes = figure.subplots(1, len(arms), sharey=True, squeeze=False)[0]
        for arm, ax in enumerate(axes):
            entries = _draw_spread(ax, results, measure, rows, arm)
            ax.set_xlabel(label(f"share on {arms[arm]}", 90 // len(arms)))
            ax.locator_params(axis="x", nbins=max(8 // len(arms), 3))
        axes[0].set_yticks(range(len(rows)), list(map(label, names)), parse_math=False)
        add_legend(figure, entries)
    return figure


def forest(
    labels: list[str], effects: list[Floats], null: float, axis: str, as_ratios: bool = False
) -> "Figure":
    """Each of `effects` is an estimate and its two ends. A subgroup's label is indented.

    With `as_ratios` they are logarithms, and the axis shows the ratios.
    """
    with canvas(0.9 + 0.24 * len(labels)) as figure:
        ax = figure.add_subplot()
        ax.set_yticks(
            range(len(labels)), [label(each.strip(), 50) for each in labels], parse_math=False
        )
        for place, (tick, (estimate, *ends)) in enumerate(
            zip(ax.get_yticklabels(), effects, strict=True)
        ):
            is_overall = not labels[place].startswith(" ")
            width, marker, size, weight = (
                (2, "D", 7, "bold") if is_overall else (1, "s", 4, "normal")
            )
            ax.plot(ends, [place, place], color=_COLOURS[0], linewidth=width)
            ax.plot(estimate, place, marker, color=_COLOURS[0], markersize=size)
            tick.set_fontweight(weight)
        ax.axvline(0, color="0.3", linewidth=0.8)
        if null:
            ax.axvline(null, color=_COLOURS[1], linewidth=0.8, linestyle="--")
        if as_ratios:
            low, high = np.exp(np.clip(ax.get_xlim(), -12, 12))
            steps = np.outer(
                10.0 ** np.arange(-6, 7), [1, 2, 5] if high / low < 1e4 else [1]
            ).ravel()
            steps = steps if high / low > 8 else np.r_[np.arange(1, 11) / 10, 1.25, 1.5, 2, 3, 5, 8]
            ticks = steps[(steps >= low) & (steps <= high)]
            ax.set_xticks(np.log(ticks), [f"{tick:g}" for tick in ticks])
        ax.set_ylim(len(labels) - 0.5, -0.5)
        ax.set_xlabel(label(axis, 80))
    return figure
