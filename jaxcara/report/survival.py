"""Survival times in a report: what is assumed of them, and their curves."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcara.conduct.analysis import Analysis
from jaxcara.errors import InputError
from jaxcara.model.accrual import Accrual
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.model.survival.follow_up import FollowUpPlan
from jaxcara.report import figures
from jaxcara.report.analysis_words import listed
from jaxcara.report.margins import Rows
from jaxcara.report.terminal import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_LINES = ("-", "--", "-.", ":")


def _span(table: Any) -> str:
    return " to ".join(dict.fromkeys(f"{end(table):.3g}" for end in (np.min, np.max)))


def accrual_in_words(accrual: Accrual, patients: float) -> str:
    how = "as a Poisson process" if accrual.is_poisson else "evenly"
    if accrual.period is not None and (len(accrual.rates) == 1 or math.isinf(patients)):
        return f"Patients enrol {how} over {accrual.period:g} units of time."
    rates = accrual.rates * (1 if accrual.period is None else patients)
    later = [f"{r:.4g} from time {t:g}" for r, t in zip(rates, accrual.starts, strict=True)][1:]
    steps = f", and then {listed(later)}" * bool(later)
    return f"Patients enrol {how}, at {rates[0]:.4g} in a unit of time{steps}."


def course_in_words(course: FollowUpPlan, is_resampled: bool) -> list[str]:
    lifetimes, sentences = course.lifetimes, []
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
    ends = [f"at {course.events:,} events"] if course.events else []
    ends += [f"at time {course.duration:.4g}"] if course.duration else []
    end = " or ".join(ends) + ", whichever is first" * (len(ends) > 1)
    return [*sentences, f"The trial ends {end or 'when every patient has left'}."]


def medians(scenario: Scenario, rows: Rows) -> Grid:
    """For a margin, the mean of its strata's."""
    assert scenario.truth.course is not None
    weights = np.asarray(scenario.params.prevalence)[:, None]
    table = rows.mean(scenario.truth.course.lifetimes.time_at(math.log(2)), weights)
    lines = zip(rows.labels, rows.total(weights)[:, 0], table, strict=True)
    cells = [
        [name, f"{100 * p:.{int(0 < p < 0.01)}f}%", *(f"{x:.4g}" if x == x else "-" for x in own)]
        for name, p, own in lines
    ]
    return Grid([rows.heading, "patients", *scenario.arms], cells)


def _styles(count: int) -> list[dict[str, Any]]:
    """Dashes keep equal curves apart."""
    pairs = zip(range(count), figures.styles(), strict=False)
    return [{"color": style["color"], "linestyle": _LINES[k % len(_LINES)]} for k, style in pairs]


def survival(scenario: Scenario) -> "Figure":
    """Each arm's assumed chance of no event yet: in each stratum or, past six, over them all.

    Example:
        >>> len(jc.plots.survival(jc.Scenario.survival([12, 20], hazard_ratio=0.7)).axes)
        2
    """
    course, params = checked_scenario(scenario).truth.course, scenario.params
    if course is None:
        raise InputError("this plot needs a scenario of survival times.")
    end = course.balanced_end(scenario.truth.schedule, params)
    times = np.linspace(0, min(end, course.lifetimes.time_at(3).max()), 400)
    curves, names = course.lifetimes.at(times)[0], scenario.strata
    if len(names) > _MOST_PANELS:
        curves, names = (np.asarray(params.prevalence) @ curves)[:, None], ("all",)
    columns = len(names) if len(names) < 4 else -(-len(names) // 2)
    with figures.canvas(2.8 if len(names) < 4 else 4.6) as figure:
        for s, name in enumerate(names):
            ax = figure.add_subplot(1 + (len(names) > 3), columns, s + 1)
            styles = enumerate(_styles(len(scenario.arms)))
            lines = [ax.plot(times, curves[:, s, k], **style)[0] for k, style in styles]
            ax.set(xlabel="time since enrolment", xlim=(0, times[-1]), ylim=(0, 1.02))
            ax.set_ylabel("chance of no event" * (s % columns == 0))
            ax.set_title(figures.label(name) * (len(names) > 1), fontsize=9)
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
    if getattr(result, "curves", None) is None:
        raise InputError("this plot needs jc.analyze's result for survival times.")
    curves = [curve._asdict() for curve in result.curves or ()]
    return curves_figure(curves, arms or [f"arm {k + 1}" for k in range(len(curves))])


def curves_figure(curves: list[dict[str, Any]], arms: Any) -> "Figure":
    last = max(curve["times"].max(initial=0) for curve in curves) or 1
    with figures.canvas(3.2 + 0.2 * len(arms)) as figure:
        ax, counts = figure.subplots(2, sharex=True, height_ratios=[14, len(arms) + 0.5])
        ax.set(ylabel="share with no event", xlim=(0, 1.02 * last), ylim=(0, 1.02))
        ticks, lines = [tick for tick in ax.get_xticks() if 0 <= tick <= 1.02 * last], []
        for k, (curve, style) in enumerate(zip(curves, _styles(len(arms)), strict=True)):
            times, shares, is_marked = curve["times"], curve["survival"], curve["censored"] > 0
            lines += ax.step(np.r_[0, times], np.r_[1, shares], where="post", **style)
            ax.plot(times[is_marked], shares[is_marked], "|", color=style["color"], markersize=5)
            at_risk = np.r_[curve["at_risk"], 0][np.searchsorted(times, ticks)]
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
