"""A target that is solved for groups of strata, for a design that uses only some covariates."""

import numpy as np
from jax import Array

from jaxcara.hints import Floats, Ints
from jaxcara.model.parameters import Layout, Parameters, pooled_over
from jaxcara.optimize.solution import Solution
from jaxcara.targets.target import Criterion, Target
from jaxcara.tracing.pytrees import static


def group_rows(layout: Layout, covariates: tuple[int, ...]) -> Ints:
    """Each stratum's row in a table that is `pooled_over` these covariates."""
    rows = np.zeros(layout.strata, int)
    for j in covariates:
        rows = rows * layout.levels[j] + layout.level_indices[:, j]
    return rows


def pooled_grid(grid: Array, layout: Layout, covariates: tuple[int, ...]) -> Array:
    _, firsts = np.unique(group_rows(layout, covariates), return_index=True)
    return grid[firsts][:, np.array(covariates, int)]


def pooled_params(params: Parameters, covariates: tuple[int, ...]) -> Parameters:
    """The parameters of the groups. A group's variance includes that between its strata."""
    layout, rows = params.layout, group_rows(params.layout, covariates)
    # A group with no patient takes the plain average of its strata.
    weights = (params.prevalence + 1e-30)[:, None]

    def averaged(table: Array) -> Array:
        return pooled_over(weights * table, layout, covariates) / pooled_over(
            weights, layout, covariates
        )

    mean = averaged(params.mean)
    prevalence = pooled_over(params.prevalence, layout, covariates)
    return Parameters(
        mean,
        averaged(params.variance + (params.mean - mean[rows]) ** 2),
        prevalence,
        params.cost,
        pooled_over(params.populated, layout, covariates) > 0,
        pooled_grid(params.grid, layout, covariates),
        layout.over(covariates),
        None if params.observed is None else pooled_over(params.observed, layout, covariates),
        params.distributions and params.distributions.over(covariates, params.prevalence),
    )


class Pooled(Target):
    """`target` at the groups' parameters. Every stratum gets the shares of its group."""

    target: Target
    covariates: tuple[int, ...] = static()

    def solve(self, params: Parameters, start: Array | None = None) -> Solution:
        found = self.target.solve(pooled_params(params, self.covariates))
        return found.replace(
            allocation=found.allocation[group_rows(params.layout, self.covariates)]
        )

    def least(self, layout: Layout) -> Array:
        return self.target.least(layout.over(self.covariates))[group_rows(layout, self.covariates)]

    def ethical_weight(self, params: Parameters) -> Array | None:
        return self.target.ethical_weight(pooled_params(params, self.covariates))

    def information_criterion(self) -> Criterion | None:
        return self.target.information_criterion()

    def explain(self, params: Parameters) -> None:
        self.target.explain(pooled_params(params, self.covariates))


class _PooledRatio(Pooled):
    def fixed_shares(self, layout: Layout) -> Floats | None:
        shares = self.target.fixed_shares(layout.over(self.covariates))
        if shares is None or len(shares) == 1:
            return shares
        return shares[group_rows(layout, self.covariates)]


def pooled(target: Target, covariates: tuple[int, ...]) -> Target:
    """Only a target that can have fixed shares defines that method, and others test for it."""
    is_ratio = type(target).fixed_shares is not Target.fixed_shares
    return (_PooledRatio if is_ratio else Pooled)(target, covariates)
