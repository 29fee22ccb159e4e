"""The least cost and harm at a given precision.

Source: Feng and Hu, "Optimal responses-adaptive designs based on efficiency, ethic, and cost".
"""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError, with_article
from jaxcara.hints import Number, Numbers
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.model.ranges import Range
from jaxcara.targets.target import BuiltIn, Target, solved
from jaxcara.tracing.pytrees import static


class Priced(BuiltIn):
    """A patient's mean price times the variance of the comparisons, averaged over strata.

    Here every price is 1, which gives Neyman's allocation. A subclass sets its own `price`.
    """

    _description = "Neyman's allocation, which needs the fewest patients for a given precision"

    comparisons: str = static(default="all", kw_only=True)

    def __post_init__(self) -> None:
        checks.one_of("value of comparisons", self.comparisons, ("all", "reference"))

    def price(self, params: Parameters) -> Array:
        return jnp.ones(params.layout.shape)

    def _variance(self, params: Parameters) -> Array:
        """Each cell's variance, times the number of comparisons that its arm is in."""
        uses = np.ones(params.layout.arms)
        if self.comparisons == "reference":
            uses[-1] = params.layout.arms - 1
        return positive_variance(params.variance) * uses

    def _positive_price(self, params: Parameters) -> Array:
        price = self.price(params)
        return jnp.where(price > 0, price, jnp.nan)

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        spent = (self._positive_price(params) * allocation).sum(axis=1)
        return params.prevalence @ (spent * (self._variance(params) / allocation).sum(axis=1))

    def optimum(self, params: Parameters) -> Array:
        return jnp.sqrt(self._variance(params) / self._positive_price(params))

    def _refuse(self, params: Parameters, price_is: str, advice: str) -> None:
        """Raise an `InputError` for the first price that is not positive and finite, if any."""
        price = np.asarray(self.price(params))
        for stratum, arm in np.argwhere(~(price > 0) | np.isinf(price)):
            raise InputError(
                f"{price_is} must be positive, but is {price[stratum, arm]:g} for arm {arm + 1} "
                f"in stratum {stratum + 1}. {advice}"
            )


class Cost(Priced):
    """The mean of w = ethics * harm + (1 - ethics) * cost, times the variance of the effects: (1).

    See `jc.targets.cost`.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]], costs=[4, 1]).params
        >>> float(jc.criteria.Cost(0)(np.array([[0.5, 0.5]]), params))
        10.0
    """

    _description = (
        "the least cost and harm for a given precision, with a weight of {ethics} on harm"
    )

    ethics: Annotated[Number, Range(0, 1)]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(ethics=checks.within("ethics", self.ethics, 0, 1))

    def price(self, params: Parameters) -> Array:
        harm = params.failure if params.layout.family.has_two_outcomes else -params.benefit
        return self.ethics * harm + (1 - self.ethics) * params.cost

    def explain(self, params: Parameters) -> None:
        self._refuse(
            params,
            "the weight ethics * harm + (1 - ethics) * cost",
            "Harm is the failure rate, or the mean response, with its sign turned if higher is "
            "better. Change ethics or the costs, or shift the response.",
        )


class _MeanResponse(Priced):
    _description = "the best total response for a given precision (Zhang and Rosenberger)"

    def price(self, params: Parameters) -> Array:
        if params.layout.family.has_two_outcomes:
            # The variance is floored alike, so a rate of 0 or 1 gives the limit.
            return positive_variance(params.failure)
        return params.mean if params.layout.better == "lower" else 1 / params.mean

    def optimum(self, params: Parameters) -> Array:
        if params.layout.family.has_two_outcomes and self.comparisons == "all":
            return jnp.sqrt(positive_variance(1 - params.failure))
        return super().optimum(params)

    def explain(self, params: Parameters) -> None:
        what = "each mean" if params.layout.better == "lower" else "1 / mean"
        self._refuse(params, f"for zhang-rosenberger, {what}", "Shift the response.")


class _Hazard(_MeanResponse):
    _description = "the least total hazard for a given precision"

    def price(self, params: Parameters) -> Array:
        if not params.layout.family.has_constant_hazard:
            raise InputError(
                "least-hazard needs times to an event, "
                f"not {with_article(params.layout.family.name)} response."
            )
        if params.layout.better != "higher":
            raise InputError(
                "least-hazard is for an event that is bad. Where a lower time is better, "
                "zhang-rosenberger gives the least total time."
            )
        return 1 / params.mean


class _Failures(_MeanResponse):
    _description = "the fewest failures for a given precision (RSIHR)"

    def optimum(self, params: Parameters) -> Array:
        params.layout.need_binary("rsihr")
        return super().optimum(params)


def cost(ethics: float, *, comparisons: str = "all", floor: Numbers | None = None) -> Target:
    """Shares in proportion to sd / sqrt(w), where w = ethics * harm + (1 - ethics) * cost.

    In each stratum it has the least total w at a given variance of the estimated effects. Harm is
    the failure rate, or the mean response, with its sign turned if higher is better. A w that is
    not positive is refused in a scenario. As an estimate, it gives its stratum equal shares, and
    counts as a failed solve. Source: Feng and Hu, (3) and (6). The form for more arms is ours.

    Args:
        ethics: The paper's lambda, from 0 (cost alone) to 1 (harm alone).
        comparisons: Whose variances are summed: "all" pairs of arms, or each arm against the
            "reference", which then gets sqrt(arms - 1) times more.
        floor: As in `closed_form`.

    Example:
        >>> scenario = jc.Scenario([[0.1, 0.2]], response="binary", costs=[0.4, 0.6])
        >>> jc.solve(jc.targets.cost(0), scenario).allocation.round(4)
        array([[0.4788, 0.5212]])
    """
    return solved(Cost(ethics, comparisons=comparisons), floor)


def neyman(*, comparisons: str = "all", floor: Numbers | None = None) -> Target:
    """Shares in proportion to the SDs: the fewest patients at a given precision. See `cost`.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, (3).

    Example:
        >>> jc.solve(jc.targets.neyman(), jc.Scenario([[1, 0]], sd=[[3, 1]])).allocation
        array([[0.75, 0.25]])
    """
    return solved(Priced(comparisons=comparisons), floor)


def rsihr(*, floor: Numbers | None = None) -> Target:
    """Shares in proportion to sqrt(success rate): the fewest failures at a given precision.

    Source: Rosenberger, Stallard, Ivanova, Harper and Ricks (2001), as given by Feng and Hu, (4).

    Example:
        >>> jc.solve(jc.targets.rsihr(), jc.Scenario([[0.9, 0.1]], response="binary")).allocation
        array([[0.75, 0.25]])
    """
    return solved(_Failures(), floor)


def least_hazard(*, comparisons: str = "all", floor: Numbers | None = None) -> Target:
    """Shares in proportion to sqrt(mean^3 / e), where e is the chance of an event.

    An arm's mean time has the variance v / n, with v = mean^2 / e. At a given sum of those, the
    total hazard, the sum of n / mean, is least where its slope in each n is the same multiple of
    v / n^2. So n goes as sqrt(v mean). `cost` gives the arguments.

    Example:
        >>> jc.solve(jc.targets.least_hazard(), jc.Scenario.survival([[16, 4]])).allocation
        array([[0.88889, 0.11111]])
    """
    return solved(_Hazard(comparisons=comparisons), floor)


def zhang_rosenberger(*, floor: Numbers | None = None) -> Target:
    """Shares in proportion to sd / sqrt(mean): the least total response at a given precision.

    Means must be positive. If higher is better, 1 / mean takes the mean's place, as a hazard does
    for survival times. Source: Zhang and Rosenberger, as given by Feng and Hu, section 2.2.

    Example:
        >>> scenario = jc.Scenario([[1, 9]], better="lower")
        >>> jc.solve(jc.targets.zhang_rosenberger(), scenario).allocation
        array([[0.75, 0.25]])
    """
    return solved(_MeanResponse(), floor)
