"""Survival times in a report: what is assumed of them, and their curves."""

import math
from collections.abc import Sequence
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


def follow_up_in_words(plan: FollowUpPlan, is_resampled: bool) -> list[str]:
    lifetimes, sentences = plan.lifetimes, []
    if is_resampled:
        sentences.append("Each keeps its censoring. Medians and curves are an exponential fit.")
    else:
        shape = f"Weibull with a shape of {_span(lifetimes.power)}"
        sentences.append(f"Times are {'exponential' if lifetimes.shape is None else shape}.")
        if len(starts := lifetimes.starts[1:]):
            times = listed([f"{start:g}" for start in starts])
            sentences.append(f"Hazards change at {times} after enrolment.")
        if lifetimes.dropout is not None:
            sentences.append(f"Dropout has a hazard of {_span(lifetimes.dropout)}.")
        if (ratios := lifetimes.log_ratios()).any() and not np.ptp(lifetimes.power, axis=1).any():
            sentences.append(f"The hazard ratio to the reference is {_span(np.exp(ratios))}.")
    ends = [f"at {plan.events:,} events"] if plan.events else []
    ends += [f"at time {plan.duration:.4g}"] if plan.duration else []
    end = " or ".join(ends) + (", whichever is first" if len(ends) > 1 else "")
    return [*sentences, f"The trial ends {end or 'when every patient has left'}."]


def median_in_words(*estimate_and_ends: float) -> str:
    median, low, high = (
        digits(x) if math.isfinite(x) else "not reached" for x in estimate_and_ends
    )
    return median if low == "not reached" else f"{median} ({low} to {high})"


def _styles(count: int) -> list[figures.Style]:
    """Dashes keep equal curves apart."""
    pairs = zip(range(count), figures.styles(), strict=False)
    return [{"color": style["color"], "linestyle": _LINES[k % len(_LINES)]} for k, style in pairs]


def assumed_curves(scenario: Scenario, plan: FollowUpPlan) -> "Figure":
    params = scenario.params
    end = plan.balanced_end(scenario.truth.schedule, params)
    times = np.linspace(0, min(end, plan.lifetimes.time_at(3).max()), 400)
    curves, names = plan.lifetimes.at(times)[0], scenario.strata
    if len(names) > _MOST_PANELS:
        curves, names = (np.asarray(params.prevalence) @ curves)[:, None], ("all",)
    columns = len(names) if len(names) < 4 else -(-len(names) // 2)
    with figures.canvas(2.8 if len(names) < 4 else 4.6) as figure:
        for s, name in enumerate(names):
            ax = figure.add_subplot(1 + (len(names) > 3), columns, s + 1)
            styles = enumerate(_styles(len(scenario.arms)))
            lines = [ax.plot(times, curves[:, s, k], **style)[0] for k, style in styles]
            ax.set(xlabel="time since enrolment", xlim=(0, times[-1]), ylim=(0, 1.02))
            ax.set_ylabel("" if s % columns else "chance of no event")
            ax.set_title(figures.label(name) if len(names) > 1 else "", fontsize=9)
        figures.add_legend(figure, list(zip(lines, scenario.arms, strict=True)))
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
        for k, (curve, style) in enumerate(zip(curves, _styles(len(arms)), strict=True)):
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
        figures.add_legend(figure, list(zip(lines, arms, strict=True)))
    return figure
