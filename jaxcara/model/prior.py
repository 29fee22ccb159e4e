"""A prior over scenarios: what the truth might be, and how likely each version is."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Ints
from jaxcara.model.inputs import Table, cell_table
from jaxcara.model.scenario import Scenario, check_one_trial, checked_scenario

_DRAWS = 1024
MAX_SCENARIOS = 65_536
# A wider normal distribution on the scale of a logarithm reaches means that overflow.
_WIDEST_ON_A_LOG_SCALE = 5


class Prior:
    """Scenarios with weights. Each simulated trial draws its truth from them.

    With `sd` or `stratum_sd`, each scenario is the centre of a normal distribution. That is on the
    scale of the mean, the log odds, the log mean or the log hazard, by the response. It is replaced
    by `draws` evenly spread scenarios from a Sobol sequence, which are the same in every run.

    For any other distribution, draw its scenarios yourself and list them.

    Args:
        scenarios: One or several, with the same arms, strata and response.
        weights: Their relative probabilities. The default is equal ones.
        sd: The SD of a shift in each arm's means, which is the same in all strata. It is one number
            or one for each arm, and the arms are independent.
        stratum_sd: A table of SDs of further shifts, which are independent in every cell.
        draws: The scenarios that stand for each such distribution. It is a power of two, and the
            default is 1,024.

    Attributes:
        scenarios: All that a trial can draw.
        weights: Their probabilities.

    Example:
        >>> prior = jc.Prior(jc.Scenario({"new": 0.4, "control": 0}), sd={"new": 0.2, "control": 0})
        >>> effects = [each.params.mean[0, 0] for each in prior.scenarios]
        >>> len(effects), np.mean(effects).round(3), np.std(effects).round(2)
        (1024, np.float64(0.4), np.float64(0.2))
    """

    scenarios: tuple[Scenario, ...]
    weights: Floats

    def __init__(
        self,
        scenarios: Scenario | Sequence[Scenario],
        weights: ArrayLike | None = None,
        *,
        sd: float | Sequence[float] | Mapping[str, float] | None = None,
        stratum_sd: Table | None = None,
        draws: int | None = None,
    ) -> None:
        listed = scenarios if isinstance(scenarios, Sequence) else [scenarios]
        self._centres = tuple(map(checked_scenario, listed))
        check_one_trial(self._centres)
        shares = _checked_weights(weights, len(self._centres))
        is_spread = sd is not None or stratum_sd is not None
        if draws is not None and not is_spread:
            raise InputError("draws are taken around the scenarios, so give sd or stratum_sd too.")
        count = checks.whole("draws", _DRAWS if draws is None else draws, 2, MAX_SCENARIOS)
        if len(shares) * (count if is_spread else 1) > MAX_SCENARIOS:
            raise InputError(f"a prior can have {MAX_SCENARIOS:,} scenarios, with all their draws.")
        self.scenarios, self.weights = self._centres, shares
        if is_spread:
            shifts = _shifts(self._centres[0], sd, stratum_sd, count)
            self.scenarios = tuple(_shifted(own, by) for own in self._centres for by in shifts)
            self.weights = np.repeat(shares / count, count)

    def _picked(self, levels: Floats) -> Ints:
        """Turn uniform draws into indices of its scenarios."""
        return np.searchsorted(np.cumsum(self.weights)[:-1], levels, "right")

    def __repr__(self) -> str:
        return f"<Prior: {len(self.scenarios):,} scenarios, arms {list(self.scenarios[0].arms)}>"


def checked_prior(prior: object) -> Prior:
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a jc.Prior, not {type(prior).__name__}.")
    return prior


def _checked_weights(weights: ArrayLike | None, count: int) -> Floats:
    if weights is None:
        return np.full(count, 1 / count)
    if isinstance(weights, Mapping):
        raise InputError("weights must be a list, in the order of the scenarios.")
    given = np.asarray(checks.within("weights", weights, 0, ends="(]", max_ndim=1))
    if given.shape != (count,):
        raise InputError(f"weights needs one number for each of the {count:,} scenarios.")
    given = given / given.max()
    return np.asarray(given / given.sum())


def _shifts(centre: Scenario, sd: Table | None, stratum_sd: Table | None, draws: int) -> Floats:
    """Normal shifts, `[draws, strata, arms]`."""
    from scipy.stats import norm, qmc

    layout = centre.params.layout
    widest = np.inf if layout.family.has_sd else _WIDEST_ON_A_LOG_SCALE
    tables = [
        cell_table(name, 0 if given is None else given, centre.arms, rows)
        for name, given, rows in (("sd", sd, 1), ("stratum_sd", stratum_sd, layout.strata))
    ]
    for name, table in zip(("sd", "stratum_sd"), tables, strict=True):
        checks.within(name, table, 0, widest, max_ndim=2)
    spreads = np.vstack(tables)
    if not 0 < (dimensions := np.count_nonzero(spreads)) <= qmc.Sobol.MAXDIM:
        raise InputError(f"from 1 to {qmc.Sobol.MAXDIM:,} of the prior's SDs must be above 0.")
    if draws & (draws - 1):
        raise InputError(f"draws must be a power of two, such as 256 or 1024, not {draws}.")
    # Unscrambled points need no seed. They are at the corners of their cells, and not the middles.
    points = qmc.Sobol(dimensions, scramble=False).random(draws) + 0.5 / draws
    scores = np.zeros((draws, *spreads.shape))
    scores[:, spreads > 0] = norm.ppf(points)
    shifts = scores * spreads
    return np.asarray(shifts[:, :1] + shifts[:, 1:])


def _shifted(centre: Scenario, shift: Floats) -> Scenario:
    centre.truth.check_movable()
    truth = centre.truth.shifted(shift)
    if not truth.is_in_range:
        raise InputError("with the scenario's drift, some of the prior's means leave their range.")
    return centre.with_truth(truth)
