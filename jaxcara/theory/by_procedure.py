"""What the large-sample theory knows about each kind of procedure.

`theory_of(design)` looks the design's class up in one table, and returns a `Theory` that the rest
of this package asks. A procedure that is not in the table gets the theory of its nearest base
class. So a new procedure needs no entry: its shares tend to its `aim`, and their variance is
reported as unknown. To give it a formula, subclass `Theory` here and add it to the table.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Floats
from jaxcara.model.estimators import borrows
from jaxcara.model.iteration import iterate
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, parameters_of, truth_of
from jaxcara.procedures import BiasedCoin, Complete, Efron, PermutedBlock, Procedure, Urn
from jaxcara.procedures.adaptive import Adaptive, Estimating
from jaxcara.procedures.model_coin import ModelCoin
from jaxcara.theory.coin_theory import Spread, coin_spread
from jaxcara.theory.urn_theory import ASSUMES_KNOWN, NoTheory, solve_theory

_MAX_URN_ROUNDS = 1_000_000


class Theory:
    """The theory of a procedure about which nothing is known but its target."""

    # The complications of a scenario that the formulas allow for. A delay changes no limit.
    covers: tuple[str, ...] = ("delayed responses",)

    def __init__(self, design: Procedure) -> None:
        self.design = design

    def floored(self, target: Array, params: Parameters) -> Array:
        """Return the shares that the design reaches with this target, given its floor. In JAX."""
        return target

    def fit_can_move_limit(self, params: Parameters) -> bool:
        """Whether its estimates may converge to other values than the scenario's."""
        return False

    def spread(self, scenario: Scenario | Parameters, allocation: Floats) -> Spread | None:
        """Return the variance of the shares about their limit, or None if there is no formula."""
        return None

    def with_estimates(self, scenario: Scenario | Parameters) -> tuple[Floats | None, list[str]]:
        """If `spread` ignores the noise of estimates, return the variance with it, and notes."""
        return None, []


class _Complete(Theory):
    def spread(self, scenario: Scenario | Parameters, allocation: Floats) -> Spread:
        prevalence = parameters_of(scenario).prevalence
        sizes = np.where(prevalence > 0, prevalence, np.nan)
        return Spread(allocation * (1 - allocation) / sizes[:, None], np.zeros_like(allocation), {})


def _balanced(by: object, scenario: Scenario | Parameters, allocation: Floats) -> Spread | None:
    """An imbalance that stays bounded in every stratum leaves no variance in the limit."""
    covariates = tuple(range(len(parameters_of(scenario).layout.levels)))
    if by not in ("stratum", covariates):
        return None
    return Spread(np.zeros_like(allocation), np.zeros_like(allocation), {})


class _Blocks(Theory):
    design: PermutedBlock

    def spread(self, scenario: Scenario | Parameters, allocation: Floats) -> Spread | None:
        return _balanced(self.design.by, scenario, allocation)


class _Adaptive(Theory):
    design: Adaptive

    def floored(self, target: Array, params: Parameters) -> Array:
        design = self.design
        if design.floor is None:
            return target
        first = design.floored(target, params.layout)
        if design.added_balls(first, params) is None:
            return first

        # The patients whom the floor sends to an arm add that arm's balls, which moves all shares.
        def advance(shares: Array, _: Array) -> tuple[Array, Array]:
            balls = jnp.asarray(design.added_balls(shares, params))
            change = design.floored(balls, params.layout) - shares
            return shares + change / 2, abs(change).max()

        shares, change = iterate(advance, first, 1e-13, _MAX_URN_ROUNDS)
        return shares * jnp.where(change < 1e-9, 1, jnp.nan)


class _Efron(_Adaptive):
    design: Efron

    def spread(self, scenario: Scenario | Parameters, allocation: Floats) -> Spread | None:
        is_unbiased = self.design.p <= 1 / allocation.shape[1]
        return None if is_unbiased else _balanced(self.design.by, scenario, allocation)


class _Estimating(_Adaptive):
    design: Estimating

    def fit_can_move_limit(self, params: Parameters) -> bool:
        pools = params.layout.family.has_sd and self.design.variance not in (None, "cell")
        return pools or borrows(self.design.estimator)


class _Coin(_Estimating):
    design: BiasedCoin

    def spread(self, scenario: Scenario | Parameters, allocation: Floats) -> Spread | None:
        truth = truth_of(scenario)
        if not truth.params.layout.response_model.has_fixed_information:
            return None
        return coin_spread(self.design, truth, allocation)


class _ModelCoin(Theory):
    design: ModelCoin

    def floored(self, target: Array, params: Parameters) -> Array:
        return _Coin(self.design.inner).floored(target, params)

    def fit_can_move_limit(self, params: Parameters) -> bool:
        return True

    def spread(self, scenario: Scenario | Parameters, allocation: Floats) -> Spread | None:
        return coin_spread(self.design.inner, truth_of(scenario), allocation, self.design)


class _Urn(_Estimating):
    design: Urn
    covers = ("delayed responses", "recruitment")

    def fit_can_move_limit(self, params: Parameters) -> bool:
        estimates_target = self.design.has_target and not self.design.is_informed
        return estimates_target and super().fit_can_move_limit(params)

    def spread(self, scenario: Scenario | Parameters, allocation: Floats) -> Spread:
        try:
            variance = solve_theory(self.design, scenario, known=True).variance("allocation")
            return Spread(variance, allocation + np.nan, {})
        except NoTheory as error:
            gaps = {str(error).rstrip("."): np.ones(len(allocation), bool)}
            return Spread(allocation + np.nan, allocation + np.nan, gaps)

    def with_estimates(self, scenario: Scenario | Parameters) -> tuple[Floats | None, list[str]]:
        if self.design.is_informed:
            return None, []
        try:
            variance = solve_theory(self.design, scenario, known=False).variance("allocation")
            return variance, [f"{ASSUMES_KNOWN} Plan by the variance with estimates."]
        except NoTheory as error:
            return None, [f"{ASSUMES_KNOWN} Simulate it: {error}"]


_THEORIES: dict[type, type[Theory]] = {
    Procedure: Theory,
    Complete: _Complete,
    PermutedBlock: _Blocks,
    Adaptive: _Adaptive,
    Efron: _Efron,
    Estimating: _Estimating,
    BiasedCoin: _Coin,
    ModelCoin: _ModelCoin,
    Urn: _Urn,
}


def theory_of(design: Procedure) -> Theory:
    return next(_THEORIES[cls] for cls in type(design).__mro__ if cls in _THEORIES)(design)
