"""Notes for the analyst of a monitored trial: how the looks were held, and what to record.

A change to the study is advised only after a replay has shown that it keeps every decision.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxcara.conduct.interim import Held, Interim
from jaxcara.conduct.schedule import bounds_by_look, with_looks
from jaxcara.errors import InputError
from jaxcara.inference.method import settings_of
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule
from jaxcara.plain_data import inline_table
from jaxcara.spec.trial_spec import chosen_analysis


def _changed_keys(old: Mapping[str, object], new: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in new.items() if value != old.get(key) and value is not None}


def _monitoring_keys(old: Monitor, new: Monitor) -> str:
    """The advice goes in the design's own table, since that prevails over the study's."""
    before, after = old.settings(), new.settings()
    keys = _changed_keys(before, after)
    if "futility" in before and "futility" not in after:
        keys["futility"] = -np.inf
    # A design that changes any key does not inherit the study's calibrated level.
    if "alpha" in before:
        keys["alpha"] = before["alpha"]
    table = inline_table(keys)
    return f"give this design monitoring = {table}, with any other keys that it has there"


def ending(monitor_state: MonitorState, stopping_rule: StoppingRule) -> str:
    look = int(monitor_state.look)
    count = f"{stopping_rule.counts[look]:,} {stopping_rule.unit}"
    return f"the monitor ends the trial at look {look + 1}, with {count}"


def overruling(monitor_state: MonitorState, stopping_rule: StoppingRule) -> str:
    """How to go on after a stop for futility, if that bound does not bind."""
    monitor, look = stopping_rule.monitor, int(monitor_state.look)
    bounds = bounds_by_look(monitor)
    optional = bounds.keys() - bounds_by_look(monitor.unbound()).keys()
    if not optional or monitor_state.rejects or look == len(monitor.looks) - 1:
        return ""
    for key in optional:
        bounds[key][look] = monitor._per_look_settings[key].no_bound
    keys = _monitoring_keys(monitor, with_looks(monitor, monitor.looks, bounds))
    return f" That futility bound is non-binding. If it was overruled, {keys}."


def _how_to_record(interim: Interim, held: Held) -> str:
    """How to change the study so that it has the present look among its planned ones."""
    spec, layout = interim.spec, interim.spec.expected_counts.layout
    try:
        listed = held.with_present_look()
        again = interim.hold(listed, spec.analysis)
    except InputError as error:
        return f"It cannot be listed among the looks: {error}"
    if again.decisions != held.decisions:
        return (
            "Do not list it among the looks as the monitor stands: at a planned look, it would "
            "decide otherwise."
        )
    keys = _monitoring_keys(interim.monitor, listed)
    advice = f"To record this look for the next command and for later analyses, {keys}."
    # The default test is chosen for the first look's size, so it could change with that look.
    default = chosen_analysis(spec.requested_analysis, listed, spec.expected_counts)
    if test := _changed_keys(settings_of(default, layout), settings_of(spec.analysis, layout)):
        advice += f" To keep the test, also give it analysis = {inline_table(test)}."
    return advice


def _unplanned_look(interim: Interim, held: Held) -> str:
    number, unit = len(held.looks) - 1, held.stopping_rule.unit
    planned = held.plan.counts[number]
    if held.stopping_rule.is_planned[number]:
        place = f"It takes the place of the look at {planned:,.0f}, unless that was held as well"
    else:
        place = f"It is an extra look, and the one at {planned:,.0f} stays"
    return (
        f"This is look {number + 1}, at {interim.spec.known:,} {unit}. {place}. Any earlier looks "
        f"are taken to have been held as planned. {_how_to_record(interim, held)}"
    )


def _overrun(interim: Interim, held: Held) -> str:
    """For a trial whose data go on past the look that ended it."""
    state, rule = held.log.trial.decisions, held.stopping_rule
    later = interim.spec.known - held.looks[-1].responses
    note = (
        f"By its plan {ending(state, rule)}. The {later:,} later ones count in the estimates and "
        "the test's own p-value, but not in that decision."
    )
    if state.look == len(held.plan.counts) - 1:
        return f"{note} Use --final only if the protocol holds the last look at all {rule.unit}."
    return note + overruling(state, rule)


def _final_analysis(interim: Interim, held: Held) -> str:
    rule, planned = held.stopping_rule, held.plan.counts[-1]
    note = (
        f"This is the final analysis, at {interim.spec.known:,} {rule.unit} where {planned:,.0f} "
        "were planned. The study does not record that, so pass --final in every later analysis. "
        "Any earlier looks are taken to have been held as planned."
    )
    if rule.boundaries is None:
        return note
    if rule.counts[-1] == planned:
        return f"{note} It keeps the last look's planned bound, as a simulated trial does."
    return f"{note} Its bound spends all the alpha that is left, given the information observed."


def _ties(interim: Interim, held: Held) -> Iterator[str]:
    """Name the looks that were moved or merged because several events share a date."""
    for planned, count in zip(held.stopping_rule.monitor.looks, held.plan.counts, strict=True):
        if count != planned and count in [look.responses for look in held.looks]:
            yield (
                f"The look planned at {planned:,.0f} events has {count:,.0f}: it takes all the "
                "events of its date."
            )
    for planned in np.setdiff1d(interim.monitor.looks, held.stopping_rule.monitor.looks):
        yield (
            f"The look planned at {planned:,.0f} events joins the next look, which falls on the "
            "same date."
        )


def _earlier_bounds(interim: Interim, held: Held) -> Iterator[str]:
    """Warn if the bounds of an earlier release, under which the trial may have begun, disagree."""
    spec = interim.spec
    earlier = interim.monitor.earlier_release_form(spec.analysis, spec.expected_counts)
    if earlier is None:
        return
    monitor, warning = earlier
    try:
        before = interim.hold(monitor, spec.requested_analysis)
    except InputError:
        # Those bounds would cross the futility bounds, so the trial cannot have had them.
        return
    if before.decisions != held.decisions:
        yield warning


def interim_notes(interim: Interim, held: Held) -> Iterator[str]:
    monitor_state, stopping_rule = held.log.trial.decisions, held.stopping_rule
    yield from _ties(interim, held)
    if held.looks[-1].responses < interim.spec.known:
        yield _overrun(interim, held)
    elif interim.is_final:
        if interim.spec.known != held.plan.counts[-1] and monitor_state.look == stopping_rule.final:
            yield _final_analysis(interim, held)
    else:
        if interim.spec.known not in held.plan.counts:
            yield _unplanned_look(interim, held)
        if not stopping_rule.reads_all:
            yield (
                "This look is held at the date of its last event, as in the next command. The "
                "later follow-up is in the estimates and the test's own p-value, and not in the "
                "decision."
            )
        if monitor_state.goes_on and (condition := interim.early_end(held.plan)):
            yield (
                f"If {condition}, this is the final analysis and not an interim look: pass --final."
            )
    yield from _earlier_bounds(interim, held)
    if not np.isfinite(monitor_state.statistics).any():
        yield "At that look no arm has a statistic."
