"""How evenly finished trials, along the first axis, spread their patients."""

import numpy as np

from jaxcara.hints import Floats, Values
from jaxcara.model.parameters import Layout
from jaxcara.model.scenario import Scenario

# Past this many strata, tables show each covariate's levels in their place.
MOST_LISTED_STRATA = 32


def has_many_strata(layout: Layout) -> bool:
    return layout.strata > MOST_LISTED_STRATA


def by_level(table: Floats, levels: tuple[int, ...], rows: Values | None = None) -> Floats:
    """Sum `[..., strata, arms]` over all strata, and then in each level of each covariate.

    With `rows`, the table is `[trials, rows, arms]`, and those are its strata.
    """
    margins = [table.sum(-2, keepdims=True)]
    if rows is not None:
        trials = len(table)
        for count, level in zip(levels, np.indices(levels).reshape(len(levels), -1), strict=True):
            places = ((trials * level).take(rows.T) + np.arange(trials)).ravel()
            sums = [np.bincount(places, own.ravel(), count * trials) for own in table.T]
            margins.append(np.reshape(sums, (-1, count, trials)).T)
        return np.concatenate(margins, axis=1)
    for count in levels:
        # Summing out each covariate in turn leaves a smaller table for the next one.
        grid = table.reshape(*table.shape[:-2], count, -1, table.shape[-1])
        margins.append(grid.sum(-2))
        table = grid.sum(-3)
    return np.concatenate(margins, axis=-2)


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
