"""A monitor's looks in simulated trials, as tables and plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcara.errors import InputError
from jaxcara.model.parameters import Floats
from jaxcara.report import figures
from jaxcara.report.terminal import Grid, number, with_error
from jaxcara.simulation.results import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

UNADJUSTED = "Bias and coverage are those of estimates that make no allowance for the looks."
PENDING = (
    "Patients whose responses are pending at a stop count toward the size. Their responses are in "
    f"the estimates, and not in the decision. {UNADJUSTED}"
)


def scale_of(settings: dict[str, Any]) -> str:
    return "Z" if "spending" in settings else "probability" * ("against" in settings)


def _bounds(settings: dict[str, Any], boundaries: Any) -> tuple[str, Any, Any]:
    """The scale, and at each look the bound to win and that to be dropped, or NaN."""
    none = np.full(len(settings["looks"]), np.nan)
    if "spending" in settings:
        lows = np.r_[np.zeros(len(none) - 1) + settings.get("futility", np.nan), np.nan]
        return "Z", *(np.where(np.isfinite(each), each, np.nan) for each in (boundaries, lows))  # type: ignore[return-value]
    high, low = (
        np.zeros(len(none)) + settings.get(key, none) for key in ("superiority", "inferiority")
    )
    return scale_of(settings), high, low


def shown_bound(bound: float, scale: str) -> str:
    return number(bound, 4) if scale == "Z" or not np.isfinite(bound) else f"{bound:.12g}"


def stopping_table(own: Mapping[str, Simulation]) -> Grid | None:
    rows = []
    for design, result in own.items():
        if result.monitoring is None:
            continue
        scale, high, low = _bounds(result.monitoring.settings(), result.boundaries)
        for j, count in enumerate(result.monitoring.looks):
            rates = (result[name] for name in ("stop", "efficacy", "futility"))
            bounds = shown_bound(high[j], scale), shown_bound(low[j], scale)
            labels = ("", "") if j else (design, scale)
            rows.append(
                [
                    *labels,
                    f"{count:,.0f}",
                    *bounds,
                    *(with_error(m.mean[j], m.error[j]) for m in rates),
                ]
            )
    headers = [
        "design",
        "scale",
        next(iter(own.values())).scenario.params.layout.family.unit,
        "to win",
        "to drop",
        "ends there",
        "rejecting",
        "for futility",
    ]
    return Grid(headers, rows, labels=2) if rows else None


def _ended_by(result: Simulation) -> tuple[Any, Any]:
    """Sizes from 0, and the chance to have ended with at most so many patients."""
    if "enrolled" not in result.measures or result["enrolled"].values is None:
        return [0, result.patients], [0, 1]
    sizes, places = np.unique(result["enrolled"].values, return_inverse=True)
    chances = np.bincount(places, result.chances).cumsum()
    return np.r_[0, sizes], np.r_[0, chances / chances[-1]]


def _probability_axis(ax: "Axes", bounds: Floats) -> None:
    """Log odds, with limits of our own: Matplotlib finds none for a bound that is constant."""
    shown = np.unique(np.r_[bounds[(bounds > 0) & (bounds < 1)], 0.5])
    log_odds = np.log(shown / (1 - shown))
    room = max(0.1 * np.ptp(log_odds), 0.5)
    ax.set_yscale("logit")
    ax.set_ylim(*(1 / (1 + np.exp(-end)) for end in (log_odds[0] - room, log_odds[-1] + room)))
    # The bounds themselves are the ticks, but for those that would overlap.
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
    unit = figures.first_of(results).scenario.params.layout.family.unit
    watched = {name: result for name, result in results.items() if result.monitoring is not None}
    if not watched or any(result["enrolled"].values is None for result in watched.values()):
        raise InputError("this plot needs simulations with a monitor, that have kept enrolled.")
    bounds = {name: _bounds(r.monitoring.settings(), r.boundaries) for name, r in watched.items()}
    scales = [
        scale for scale in ("Z", "probability") if any(b[0] == scale for b in bounds.values())
    ]
    with figures.canvas(3.0) as figure:
        *panels, sizes = figure.subplots(1, len(scales) + 1, squeeze=False)[0]
        entries = []
        for i, ((name, result), style) in enumerate(
            zip(results.items(), figures.styles(), strict=False)
        ):
            (curve,) = sizes.step(*_ended_by(result), where="post", color=style["color"])
            entries.append((curve, name))
            if name in watched and bounds[name][0]:
                scale, high, low = bounds[name]
                ax, looks = panels[scales.index(scale)], result.monitoring.looks
                is_mirrored = scale == "Z" and result.analysis.sides == 2
                # Designs often share their bounds, so open marks of falling size show them all.
                style |= {"fillstyle": "none", "markersize": max(10 - 2 * i, 3), "linewidth": 1}
                for line, kind in [(high, "-"), (low, ":"), *[(-high, "-")] * is_mirrored]:
                    # A probability's bound of 0 or 1 is none.
                    ax.plot(
                        looks,
                        np.where((scale == "Z") | (line % 1 > 0), line, np.nan),
                        linestyle=kind,
                        **style,
                    )
        most = max(result.patients for result in results.values())
        for ax, scale in zip(panels, scales, strict=True):
            ax.set(xlabel=f"known {unit}", ylabel=f"{scale} bound", xlim=(0, 1.05 * most))
            if scale == "probability":
                drawn = [np.r_[high, low] for kind, high, low in bounds.values() if kind == scale]
                _probability_axis(ax, np.concatenate(drawn))
        sizes.set(
            xlabel="patients", ylabel="chance to have ended", xlim=(0, 1.05 * most), ylim=(0, 1.02)
        )
        figures.add_legend(figure, entries)
    return figure
