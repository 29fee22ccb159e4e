"""How evenly finished trials, along the first axis, spread their patients."""

from typing import Any

import numpy as np

from jaxcara.model.parameters import Floats, Layout
from jaxcara.model.scenario import Scenario

# Past this many strata, tables show each covariate's levels in their place.
MOST_LISTED_STRATA = 32


def has_many_strata(layout: Layout) -> bool:
    return layout.strata > MOST_LISTED_STRATA


def by_level(table: Floats, levels: tuple[int, ...], rows: Any = None) -> Floats:
    """Sum `[..., strata, arms]` over all strata, and then in each level of each covariate.

    With `rows`, the table is `[trials, rows, arms]`, and those are its strata.
    """
    if rows is not None:
        trials, margins = np.arange(len(table))[:, None], [table.sum(1, keepdims=True)]
        for count, level in zip(levels, np.indices(levels).reshape(len(levels), -1), strict=True):
            places = (trials * count + level[rows]).ravel()
            sums = (
                np.bincount(places, own.ravel(), len(table) * count)
                for own in table.transpose(2, 0, 1)
            )
            margins.append(np.stack(list(sums), -1).reshape(len(table), count, -1))
        return np.concatenate(margins, axis=1)
    grid, count = table.reshape(*table.shape[:-2], *levels, -1), len(levels)
    axes = range(-count - 1, -1)
    margins = [grid.sum(tuple(other for other in axes if other != axis)) for axis in axes]
    return np.concatenate([table.sum(-2, keepdims=True), *margins], axis=-2)


def margin_labels(scenario: Scenario) -> list[str]:
    pairs = scenario.covariates.items()
    return ["all", *(f"{name}={level}" for name, levels in pairs for level in levels)]


def imbalance(assigned: Floats) -> Floats:
    """The variance over patients of their stratum's shares, summed over arms: Wiens (2005), S^2."""
    sizes = assigned.sum(-1, keepdims=True)
    total = sizes.sum(-2, keepdims=True)
    gaps = assigned / sizes.clip(1) - assigned.sum(-2, keepdims=True) / total
    return (sizes / total * gaps**2).sum((-2, -1))


def covariate_imbalance(margins: Floats) -> Floats:
    """The largest gap between two arms in the share of their patients at one covariate's level."""
    return np.ptp(margins / margins[:, :1], axis=-1).max(-1)
