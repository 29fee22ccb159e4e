"""How a real trial ran, as a truth in which it can be simulated again.

The prevalences, the missing responses and the timing are those that the patients show.
"""

import numpy as np

from jaxcara.engine.replay import History
from jaxcara.model.accrual import checked_accrual
from jaxcara.model.survival.censoring import unsigned
from jaxcara.model.survival.truth import survival_truth
from jaxcara.model.truth import Truth

# The coefficient of variation of each kind of delay.
_VARIATION = {"fixed": 0.0, "uniform": 3**-0.5, "exponential": 1.0}
# A time that is censored before this part of the trial's length counts as a dropout.
_LAST_VISITS = 0.95


def _with_prevalences(truth: Truth, history: History) -> Truth:
    sizes = np.bincount(history.strata, minlength=truth.params.layout.strata)
    params = truth.params.replace(prevalence=sizes / sizes.sum(), populated=sizes > 0)
    return truth.replace(params=params, recruitment=None, drift=None, pool=None)


def of_complete_responses(truth: Truth, history: History) -> Truth:
    layout, count = truth.params.layout, len(history.arms)
    is_lost = np.isnan(history.responses)
    lost, sizes = (np.bincount(history.arms, each, layout.arms) for each in (is_lost, None))
    missing = np.tile(lost / (sizes + (lost == sizes)), (layout.strata, 1))
    truth = _with_prevalences(truth, history).replace(
        missing=missing if is_lost.any() else None, lag=None, accrual=None, schedule=None
    )
    # No patient enrols after the last, so only the earlier ones show their whole delays.
    numbers = np.flatnonzero(~is_lost[: count // 2 + 1])
    lags = np.minimum(history.times[numbers], count) - numbers
    if not (lags > 1).any():
        return truth
    kind = min(_VARIATION, key=lambda name: abs(_VARIATION[name] - lags.std() / lags.mean()))
    return truth.replace(lag=float(lags.mean()), accrual=1.0, lag_distribution=kind)


def of_censored_times(truth: Truth, history: History, patients: int, events: int | None) -> Truth:
    """A trial with no looks, whose `events` are None, ends at those that it has had."""
    plan = survival_truth(truth).follow_up
    (time, is_event), entries = unsigned(history.responses), history.times - history.times.min()
    exits = entries + time
    rate = (len(entries) - 1) / max(entries.max(), 1e-9 * exits.max())
    dropouts = (~is_event & (exits < _LAST_VISITS * exits.max())).sum()
    dropout = np.full(truth.params.layout.shape, dropouts / time.sum()) if dropouts else None
    plan = plan.replace(
        lifetimes=plan.lifetimes.replace(dropout=dropout),
        events=int(is_event.sum()) if events is None else events,
        duration=None if events is None else plan.duration,
        patients=float(patients),
    )
    return _with_prevalences(truth, history).replace(
        follow_up=plan, schedule=checked_accrual(rate, "even"), accrual=rate
    )
