"""Survival times in a report: what is assumed of them, and their curves."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcara.conduct.analysis import Analysis
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.accrual import Accrual
from jaxcara.model.scenario import Scenario
from jaxcara.model.survival.follow_up import FollowUpPlan
from jaxcara.report import figures
from jaxcara.report.analysis_words import listed
from jaxcara.report.terminal import digits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_LINES = ("-", "--", "-.", ":")


def _span(table: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{end(table):.3g}" for end in (np.min, np.max)))


def accrual_in_words(accrual: Accrual, patients: float) -> str:
    how = "as a Poisson process" if accrual.is_poisson else "evenly"
    if accrual.period is not None and (len(accrual.rates) == 1 or math.isinf(patients)):
        return f"Patients enrol {how} over {accrual.period:g} units of time."
    rates = accrual.rates * (1 if accrual.period is None else patients)
    later = [f"{r:.4g} from time {t:g}" for r, t in zip(rates, accrual.starts, strict=True)][1:]
    steps = f", and then {listed(later)}" if later else ""
    return f"Patients enrol {how}, at {rates[0]:.4g} in a unit of time{steps}."


def follow_up_in_words(plan: FollowUpPlan, is_resampled: bool) -> Iterator[str]:
    lifetimes = plan.lifetimes
    if is_resampled:
        yield "Each keeps its censoring. Medians and curves are an exponential fit."
    else:
        shape = f"Weibull with a shape of {_span(lifetimes.power)}"
        yield f"Times are {'exponential' if lifetimes.shape is None else shape}."
        if len(starts := lifetimes.starts[1:]):
            times = listed([f"{start:g}" for start in starts])
            yield f"Hazards change at {times} after enrolment."
        if lifetimes.dropout is not None:
            yield f"Dropout has a hazard of {_span(lifetimes.dropout)}."
        if (ratios := lifetimes.log_ratios()).any() and not np.ptp(lifetimes.power, axis=1).any():
            yield f"The hazard ratio to the reference is {_span(np.exp(ratios))}."
    ends = [f"at {plan.events:,} events"] if plan.events else []
    ends += [f"at time {plan.duration:.4g}"] if plan.duration else []
    end = " or ".join(ends) + (", whichever is first" if len(ends) > 1 else "")
    yield f"The trial ends {end or 'when every patient has left'}."


def median_in_words(*estimate_and_ends: float) -> str:
    median, low, high = (
        digits(x) if math.isfinite(x) else "not reached" for x in estimate_and_ends
    )
    return median if low == "not reached" else f"{median} ({low} to {high})"


def _styles() -> Iterator[figures.Style]:
    """Dashes keep equal curves apart."""
    for style, dashes in zip(figures.styles(), itertools.cycle(_LINES)):
        yield {"color": style["color"], "linestyle": dashes}


def assumed_curves(scenario: Scenario, plan: FollowUpPlan) -> "Figure":
    params = scenario.params
    end = plan.balanced_end(scenario.truth.schedule, params)
    times = np.linspace(0, min(end, plan.lifetimes.time_at(3).max()), 400)
    curves, names = plan.lifetimes.at(times)[0], scenario.strata
    if len(names) > _MOST_PANELS:
        curves, names = (np.asarray(params.prevalence) @ curves)[:, None], ("all",)
    rows, height = (1, 2.8) if len(names) < 4 else (2, 4.6)
    columns = math.ceil(len(names) / rows)
    with figures.canvas(height) as figure:
        for s, name in enumerate(names):
            ax = figure.add_subplot(rows, columns, s + 1)
            styled = zip(curves[:, s].T, _styles(), strict=False)
            lines = [ax.plot(times, curve, **style)[0] for curve, style in styled]
            ax.set(xlabel="time since enrolment", xlim=(0, times[-1]), ylim=(0, 1.02))
            ax.set_ylabel("" if s % columns else "chance of no event")
            ax.set_title(figures.label(name) if len(names) > 1 else "", fontsize=9)
        figures.add_legend(figure, zip(lines, scenario.arms, strict=True))
    return figure


def kaplan_meier(result: Analysis, arms: Sequence[str] | None = None) -> "Figure":
    """Each arm's Kaplan-Meier curve, with a mark at each censored time and the numbers at risk.

    `result` is from `jc.analyze`, and `arms` are the names to show.

    Example:
        >>> design = jc.procedures.Complete()
        >>> scenario = jc.Scenario.survival([[9, 6]], accrual=5, events=40)
        >>> table = jc.simulate_patients(design, scenario, patients=60)
        >>> result = jc.analyze(design, jc.read_patients(table, scenario))
        >>> len(jc.plots.kaplan_meier(result, scenario.arms).axes)
        2
    """
    curves = result.curves if isinstance(result, Analysis) else None
    if curves is None:
        raise InputError("this plot needs jc.analyze's result for survival times.")
    arms = arms or [f"arm {k + 1}" for k in range(len(curves))]
    last = max(curve.times.max(initial=0) for curve in curves) or 1
    with figures.canvas(3.2 + 0.2 * len(arms)) as figure:
        ax, counts = figure.subplots(2, sharex=True, height_ratios=[14, len(arms) + 0.5])
        ax.set(ylabel="share with no event", xlim=(0, 1.02 * last), ylim=(0, 1.02))
        ticks, lines = [tick for tick in ax.get_xticks() if 0 <= tick <= 1.02 * last], []
        for k, (curve, style) in enumerate(zip(curves, _styles(), strict=False)):
            times, shares, is_marked = curve.times, curve.survival, curve.censored > 0
            lines += ax.step(np.r_[0, times], np.r_[1, shares], where="post", **style)
            ax.plot(times[is_marked], shares[is_marked], "|", color=style["color"], markersize=5)
            at_risk = np.r_[curve.at_risk, 0][np.searchsorted(times, ticks)]
            for tick, count in zip(ticks, at_risk, strict=True):
                counts.text(tick, k, f"{count:,}", ha="center", va="center", color=style["color"])
        ax.set_xlabel("time since enrolment")
        ax.tick_params(labelbottom=True)
        counts.set_yticks(range(len(arms)), map(figures.label, arms), parse_math=False)
        counts.set(ylim=(len(arms) - 0.5, -0.5), frame_on=False)
        counts.set_title("at risk", loc="left", fontsize=9)
        counts.tick_params(length=0, labelbottom=False, pad=16)
        figures.add_legend(figure, zip(lines, arms, strict=True))
    return figure
