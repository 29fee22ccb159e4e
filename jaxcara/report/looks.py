"""A monitor's looks in simulated trials, as tables and plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.report import figures
from jaxcara.report.simulations import first_of
from jaxcara.report.terminal import Grid, measured, number, percent
from jaxcara.simulation.results import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

UNADJUSTED = "Bias and coverage are those of estimates that make no allowance for the looks."
PENDING = (
    "Patients whose responses are pending at a stop count toward the sample size. Their "
    f"responses are in the estimates, and not in the decision. {UNADJUSTED}"
)


def shown_bound(bound: float, scale: str) -> str:
    return number(bound, 4) if scale == "Z" or not np.isfinite(bound) else f"{bound:.12g}"


def stopping_table(own: Mapping[str, Simulation], with_errors: bool = True) -> Grid | None:
    """A row for each look of each design, or None if no design has a monitor."""
    rows = []
    for design, result in own.items():
        if result.monitoring is None:
            continue
        scale = result.monitoring._bound_scale_name
        high, low = result.monitoring._reported_bounds(result.boundaries)
        for j, count in enumerate(result.monitoring.looks):
            stops = (result[name] for name in ("stop", "efficacy", "futility"))
            rates = (measured(each, j) if with_errors else percent(each.mean[j]) for each in stops)
            bounds = shown_bound(high[j], scale), shown_bound(low[j], scale)
            labels = ("", "") if j else (design, scale)
            rows.append([*labels, f"{count:,.0f}", *bounds, *rates])
    headers = [
        "design",
        "scale",
        first_of(own).scenario.params.layout.family.unit,
        "efficacy bound",
        "futility bound",
        "chance to stop",
        "for efficacy",
        "for futility",
    ]
    return Grid(headers, rows, labels=2) if rows else None


def _ended_by(result: Simulation) -> tuple[Floats, Floats]:
    """Sizes from 0, and the chance to have ended with at most so many patients."""
    if "enrolled" not in result.measures or result["enrolled"].values is None:
        return np.array([0, result.patients]), np.array([0, 1])
    sizes, places = np.unique(result["enrolled"].values, return_inverse=True)
    chances = np.bincount(places, result.chances).cumsum()
    return np.r_[0, sizes], np.r_[0, chances / chances[-1]]


def _probability_axis(ax: "Axes", bounds: Floats) -> None:
    """A logit axis. We set its limits, because Matplotlib finds none for a constant bound."""
    from scipy.special import expit, logit

    shown = np.unique(np.r_[bounds[(bounds > 0) & (bounds < 1)], 0.5])
    log_odds = logit(shown)
    room = max(0.1 * np.ptp(log_odds), 0.5)
    ax.set_yscale("logit")
    ax.set_ylim(expit(log_odds[0] - room), expit(log_odds[-1] + room))
    # The bounds themselves are the ticks, except those that would overlap.
    ticks = [0]
    for place in range(1, len(shown)):
        if log_odds[place] - log_odds[ticks[-1]] > 0.7 * room:
            ticks.append(place)
    ax.set_yticks(shown[ticks], [f"{tick:.12g}" for tick in shown[ticks]])
    ax.minorticks_off()


def stopping(results: Mapping[str, Simulation]) -> "Figure":
    """The monitors' bounds at each look, and the chance that a trial has ended by each size.

    `results` maps names to simulations of one scenario, which have kept each trial's `enrolled`.

    Example:
        >>> design = jc.procedures.PermutedBlock(2, monitoring=jc.monitors.Spending(3))
        >>> result = jc.simulate(design, jc.Scenario([[0.4, 0]]), patients=210)
        >>> len(jc.plots.stopping({"sequential": result}).axes)
        2
    """
    unit = first_of(results).scenario.params.layout.family.unit
    monitors = {name: r.monitoring for name, r in results.items() if r.monitoring is not None}
    if not monitors or any(results[name]["enrolled"].values is None for name in monitors):
        raise InputError("this plot needs simulations with a monitor, that have kept enrolled.")
    used = {monitor._bound_scale_name for monitor in monitors.values()}
    drawn: dict[str, list[Floats]] = {scale: [] for scale in ("Z", "probability") if scale in used}
    with figures.canvas(3.0) as figure:
        *axes, sizes = figure.subplots(1, len(drawn) + 1, squeeze=False)[0]
        panels, entries = dict(zip(drawn, axes, strict=True)), []
        for i, (name, result, style) in enumerate(figures.styled(results)):
            (curve,) = sizes.step(*_ended_by(result), where="post", color=style["color"])
            entries.append((curve, name))
            if name in monitors and (scale := monitors[name]._bound_scale_name):
                high, low = monitors[name]._reported_bounds(result.boundaries)
                drawn[scale] += high, low
                lines = [(high, "-"), (low, ":")]
                if scale == "Z" and result.analysis.sides == 2:
                    lines.append((-high, "-"))
                # Designs often share their bounds, so open marks of falling size show them all.
                style |= {"fillstyle": "none", "markersize": max(10 - 2 * i, 3), "linewidth": 1}
                for line, kind in lines:
                    # A bound of 0 or 1 on a probability can never be crossed, so it is not drawn.
                    shown = np.where((scale == "Z") | (line % 1 > 0), line, np.nan)
                    panels[scale].plot(monitors[name].looks, shown, linestyle=kind, **style)
        most = max(result.patients for result in results.values())
        for scale, ax in panels.items():
            ax.set(xlabel=f"known {unit}", ylabel=f"{scale} bound", xlim=(0, 1.05 * most))
            if scale == "probability":
                _probability_axis(ax, np.concatenate(drawn[scale]))
        sizes.set(
            xlabel="sample size",
            ylabel="chance to have stopped",
            xlim=(0, 1.05 * most),
            ylim=(0, 1.02),
        )
        figures.add_legend(figure, entries)
    return figure
