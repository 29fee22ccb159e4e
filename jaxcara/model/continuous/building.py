"""Add continuous covariates to a scenario's truth."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.continuous.covariates import ContinuousCovariates
from jaxcara.model.continuous.effects import CovariateEffect, EffectFunction
from jaxcara.model.continuous.inputs import (
    DistributionInput,
    SlopeInput,
    checked_distribution,
    checked_effect,
)
from jaxcara.model.parameters import Layout
from jaxcara.model.truth import Truth

MeanFunction = Callable[[Array, Array], Array]


def with_continuous(
    truth: Truth,
    arms: tuple[str, ...],
    cuts: Mapping[str, Sequence[float]],
    *,
    distribution: DistributionInput | None,
    correlation: object,
    slope: SlopeInput | None,
    mean: MeanFunction | None,
    prevalence: object,
) -> Truth:
    """`truth` has the means at the covariates' means, and the others are `Scenario`'s arguments."""
    params, layout = truth.params, truth.params.layout
    if not (names := layout.continuous_names):
        given = {"distribution": distribution, "correlation": correlation, "slope": slope}
        given["a function as mean"] = mean
        for key in (key for key in given if given[key] is not None):
            raise InputError(f'{key} needs a continuous covariate, such as age = "continuous".')
        return truth
    if layout.strata > checks.MAX_JOINT_STRATA:
        raise InputError(
            f"beside continuous covariates there can be {checks.MAX_JOINT_STRATA:,} strata, not "
            f"{layout.strata:,}."
        )
    drawn = checked_distribution(distribution, correlation, names)
    effect: CovariateEffect
    if mean is None:
        effect = checked_effect(slope, drawn.mean, names, arms)
    elif slope is None:
        effect = EffectFunction(checks.function("mean", mean), gives_means=True)
    else:
        raise InputError("slope does not apply: put it into the function that gives the means.")
    sd = np.sqrt(np.asarray(params.variance)) if layout.family.has_sd else None
    points = tuple(np.array(cuts[layout.names[j]], float) for j, _ in layout.banded)
    model = ContinuousCovariates(drawn, effect, points, np.asarray(params.mean), sd)
    if layout.banded and drawn.population()[1] is None:
        _check_bands(layout, truth, prevalence)
        shares = _with_band_shares(model, layout, np.asarray(params.prevalence))
        truth = truth.replace(params=params.replace(prevalence=shares, populated=shares > 0))
    return truth.with_covariates(model)


def _check_bands(layout: Layout, truth: Truth, prevalence: object) -> None:
    """A distribution says how common each band is, so nothing else may."""
    banded = [layout.names[j] for j, _ in layout.banded]
    is_by_others = isinstance(prevalence, Mapping) and prevalence.keys().isdisjoint(banded)
    if prevalence is not None and not is_by_others:
        raise InputError(
            f"the distribution of {banded[0]!r} gives the prevalence of its bands. Give prevalence "
            "only for the other covariates, by name, as in sex = [0.4, 0.6]."
        )
    if truth.recruitment is not None:
        raise InputError(
            f"recruitment weighs strata, but the bands of {banded[0]!r} follow its value."
        )


def _with_band_shares(model: ContinuousCovariates, layout: Layout, prevalence: Floats) -> Floats:
    """Replace the equal shares of the bands by those of the population."""
    population = model.population(layout)
    counts = np.bincount(population.groups, minlength=layout.strata)
    shares = prevalence * counts[population.of_stratum]
    return np.asarray(shares / shares.sum())
