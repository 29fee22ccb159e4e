"""Plots of simulated designs. Users' labels are never read as mathematics."""

import contextlib
import itertools
import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcara.errors import InputError
from jaxcara.planning.frontier import Frontier
from jaxcara.report.terminal import plain
from jaxcara.simulation.results import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STRATA = 12
# Okabe and Ito's colours, which most people with colour blindness can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = "osD^vP"
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


@contextlib.contextmanager
def _figure(height: float) -> Iterator["Figure"]:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(8, height), layout="constrained")


def _label(text: str, width: int = 32) -> str:
    return textwrap.fill(plain(text), width, max_lines=3, placeholder="...")


def _styles() -> Iterator[dict[str, Any]]:
    pairs = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    return ({"color": colour, "marker": marker} for colour, marker in pairs)


def _legend(figure: "Figure", entries: list[tuple[Any, str]]) -> None:
    # Given outright, a label that starts with an underscore is shown too.
    handles, names = zip(*entries, strict=True)
    columns = min(len(names), 6 if max(map(len, names)) < 15 else 3)
    figure.legend(handles, map(_label, names), loc="outside upper center", ncols=columns)


def _first(results: Mapping[str, Simulation]) -> Simulation:
    if not isinstance(results, Mapping) or not results:
        raise InputError("results must map each design's name to its simulation.")
    return next(iter(results.values()))


def shown_strata(result: Simulation) -> list[int]:
    """All strata, or if there are too many the commonest."""
    return sorted(np.argsort(-result["patients"].mean.sum(axis=1), kind="stable")[:MOST_STRATA])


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
    first = _first(results)
    if not all(result.track for result in results.values()):
        raise InputError("this plot needs simulations that were run with track=[...].")
    strata, names = shown_strata(first), first.scenario.strata
    columns = len(strata) if len(strata) < 4 else 2 if len(strata) == 4 else 3
    rows = math.ceil(len(strata) / columns)
    with _figure(1.1 + 2 * rows) as figure:
        axes: list[Any] = []
        for place, stratum in enumerate(strata, 1):
            ax = figure.add_subplot(rows, columns, place, sharey=axes[0] if axes else None)
            axes.append(ax)
            ax.set_title(_label(names[stratum], 100 // columns), fontsize=9)
            entries = []
            for (name, result), style in zip(results.items(), _styles(), strict=False):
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
        _legend(figure, [*entries, (axes[0].plot([], [], "k--", linewidth=0.9)[0], "target")])
        figure.supxlabel("patients enrolled", fontsize=9)
        figure.supylabel(_label(f"share on {first.scenario.arms[arm]}", 50), fontsize=9)
    return figure


def spread(results: Mapping[str, Simulation], arm: int = 0) -> "Figure":
    """An arm's final share in each stratum: its mean, two SDs either way, and its target.

    Example:
        >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
        >>> jc.plots.spread({"equal": result}).axes[0].get_xlabel()
        'final share on arm 1'
    """
    first = _first(results)
    strata = shown_strata(first)
    with _figure(1.3 + len(strata) * max(0.45, 0.14 * len(results) + 0.15)) as figure:
        ax, entries = figure.add_subplot(), []
        for i, ((name, result), style) in enumerate(zip(results.items(), _styles(), strict=False)):
            places = np.arange(len(strata)) + 0.75 * ((i + 0.5) / len(results) - 0.5)
            mean, sd = result.allocation_mean[strata, arm], result.allocation_sd[strata, arm]
            ax.hlines(places, (mean - 2 * sd).clip(0), (mean + 2 * sd).clip(0, 1), style["color"])
            entries.append((ax.plot(mean, places, linestyle="", markersize=4, **style)[0], name))
            if result.target is not None:
                ax.plot(result.target[strata, arm], places, "k|", markersize=8)
        ax.set_yticks(
            range(len(strata)), [_label(first.scenario.strata[s]) for s in strata], parse_math=False
        )
        ax.set_ylim(len(strata) - 0.5, -0.5)
        ax.set_xlabel(_label(f"final share on {first.scenario.arms[arm]}", 80))
        _legend(figure, [*entries, (ax.plot([], [], "k|")[0], "target")])
    return figure


def _response_label(result: Simulation) -> str:
    return f"mean response ({result.scenario.params.layout.better} is better)"


def power_and_benefit(results: Mapping[str, Simulation]) -> "Figure":
    """Each design's power against its patients' mean response, with two Monte Carlo errors.

    Example:
        >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
        >>> jc.plots.power_and_benefit({"equal": result}).axes[0].get_ylabel()
        'power'
    """
    first = _first(results)
    with _figure(3.6) as figure:
        ax, entries = figure.add_subplot(), []
        for (name, result), style in zip(results.items(), _styles(), strict=False):
            x, y = result["mean_response"], result["rejection"]
            point = ax.errorbar(x.mean, y.mean, 2 * y.error, 2 * x.error, linestyle="", **style)
            entries.append((point[0], name))
        ax.set_xlabel(_response_label(first))
        ax.set_ylabel("type I error" if first.is_null else "power")
        _legend(figure, entries)
    return figure


def frontier(
    points: Frontier, designs: Mapping[str, tuple[float, float]] | None = None
) -> "Figure":
    """The best mean response at each efficiency. `designs` adds (efficiency, response) points.

    Example:
        >>> figure = jc.plots.frontier(jc.frontier(jc.Scenario([[1, 0]])), {"equal": (1, 0.5)})
        >>> len(figure.axes[0].lines)
        2
    """
    with _figure(3.6) as figure:
        ax = figure.add_subplot()
        entries = [(ax.plot(points.efficiency, points.mean_response, color="0.4")[0], "frontier")]
        for (name, point), style in zip((designs or {}).items(), _styles(), strict=False):
            entries.append(
                (
                    ax.plot(
                        *point,
                        linestyle="",
                        fillstyle="none",
                        markersize=8,
                        markeredgewidth=1.5,
                        **style,
                    )[0],
                    name,
                )
            )
        ax.set_xlabel("inferential efficiency")
        ax.set_ylabel("mean response")
        _legend(figure, entries)
    return figure
