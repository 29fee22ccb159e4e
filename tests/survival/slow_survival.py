"""Survival analyses and designs in plain loops, to check the fast ones against."""

import numpy as np
import pandas as pd


def tied_table(seed, patients=90, arms=2, strata=3):
    """Simulated times in whole units, with many ties and some zeros."""
    rng = np.random.default_rng(seed)
    arm, site = rng.integers(arms, size=patients), rng.integers(strata, size=patients)
    time = np.floor(rng.exponential(5 + 2 * arm + site))
    event = (rng.random(patients) < 0.7).astype(int)
    return pd.DataFrame({"site": site, "arm": arm, "response": time, "event": event})


def as_of(table, date):
    """The patients who had enrolled by a date, as they were known then."""
    known = table[table.enrolled <= date].copy()
    has_left = known.enrolled + known.response <= date + 1e-9
    known["event"] *= has_left
    known["response"] = known.response.where(has_left, date - known.enrolled)
    return known


def log_rank_z(table, arm, reference):
    """Positive if the arm has fewer events than expected."""
    table, lead, variance = table[table.arm.isin([arm, reference])], 0.0, 0.0
    time, event, own = table.response.values, table.event.values > 0, table.arm.values == arm
    for moment in np.unique(time[event]):
        at_risk, ends = time >= moment, event & (time == moment)
        n, d, share = at_risk.sum(), ends.sum(), own[at_risk].mean()
        lead += d * share - (ends & own).sum()
        variance += d * share * (1 - share) * (n - d) / max(n - 1, 1)
    return lead / variance**0.5


def totals_before(table, patient, arms):
    """Each arm's patients, events and time at risk, as this patient arrives."""
    earlier, now = table.iloc[:patient], table.enrolled.iloc[patient]
    has_event = (earlier.event > 0) & (earlier.enrolled + earlier.response < now)
    at_risk = np.minimum(earlier.response, now - earlier.enrolled)
    masks = [earlier.arm == arm for arm in arms]
    return np.array([[own.sum(), has_event[own].sum(), at_risk[own].sum()] for own in masks]).T


def least_hazard(patients, events, at_risk):
    """With half an event added to each arm, as the trial's average would give it."""
    if not events.any():
        return np.full(len(events), 1 / len(events))
    mean, per_event = (
        (total + 0.5 * total.sum() / events.sum()) / (events + 0.5) for total in (at_risk, patients)
    )
    weights = np.sqrt(mean**3 * per_event)
    return weights / weights.sum()
