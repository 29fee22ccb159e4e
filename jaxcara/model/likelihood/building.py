"""Give a scenario the responses of a likelihood."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.families import FAMILIES
from jaxcara.model.labels import label_key
from jaxcara.model.likelihood.conformance import check_cells, takes_offset
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.family import EFFECTS, LikelihoodFamily
from jaxcara.model.likelihood.inputs import ScenarioKeys
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.negative_binomial import NegativeBinomial
from jaxcara.model.likelihood.ordinal import Ordinal
from jaxcara.model.likelihood.sample import dimensions
from jaxcara.model.likelihood.truth import LikelihoodTruth
from jaxcara.model.truth import Truth
from jaxcara.tracing.live import is_ours
from jaxcara.tracing.settings import own_settings

MAX_CATEGORIES = 64
BUILT_IN: dict[str, type[Likelihood]] = {each.name: each for each in (Ordinal, NegativeBinomial)}


def check_categories(labels: object) -> None:
    if not isinstance(labels, tuple | list) or not all(isinstance(x, str) for x in labels):
        raise InputError(f"categories must be a list of names, not {labels!r}.")
    if not 2 <= len(labels) <= MAX_CATEGORIES:
        raise InputError(f"there can be 2 to {MAX_CATEGORIES} categories, not {len(labels):,}.")
    keys = [label_key(label) for label in labels]
    for label, key in zip(labels, keys, strict=True):
        if not key or keys.count(key) > 1:
            raise InputError(f"the categories must have different names, unlike {label!r}.")


def family_of(likelihood: object) -> LikelihoodFamily:
    """Check a model's attributes, and wrap it for a `Layout`."""
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"likelihood must be an instance of a jc.likelihoods.Likelihood, not {likelihood!r}."
        )
    name = getattr(likelihood, "name", None)
    is_taken = name in (*FAMILIES, *BUILT_IN) and not is_ours(type(likelihood))
    if not isinstance(name, str) or is_taken:
        raise InputError(f"a likelihood needs a name of its own, not {name!r}.")
    checks.one_of("effect", likelihood.effect, EFFECTS)
    if likelihood.categories:
        check_categories(likelihood.categories)
    if likelihood.effect != "difference" and likelihood._compares_mean_utilities:
        raise InputError(
            f"the {name} model's effect is a ratio, so it must write linear_predictor: the number "
            "whose differences are that ratio's logarithm."
        )
    return LikelihoodFamily(likelihood)


def likelihood_truth(
    plain: Truth,
    arms: tuple[str, ...],
    keys: Mapping[str, object],
    shift: Floats | None,
    drift: Floats | None,
    has_slope: bool,
) -> LikelihoodTruth:
    """`plain` has all but the responses, which the model reads from its own `keys`."""
    layout = plain.params.layout
    likelihood = layout.family.likelihood
    assert likelihood is not None
    if layout.strata > checks.MAX_JOINT_STRATA:
        raise InputError(
            f"the {likelihood.name} model takes up to {checks.MAX_JOINT_STRATA:,} strata, not "
            f"{layout.strata:,}."
        )
    shifts = np.zeros(layout.shape) if shift is None else shift
    stated = ScenarioKeys(likelihood, layout, arms, keys, shifts)
    cells = likelihood._distributions(stated)
    if not is_ours(type(likelihood)):
        with own_settings(), jax.ensure_compile_time_eval():
            names = Coordinates(likelihood, dimensions(layout, layout.continuous)).names
        check_cells(cells, arms, names)
    fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
    fields |= {"params": plain.params.replace(distributions=cells), "covariates": None}
    truth = LikelihoodTruth(
        **fields,
        takes_offset=is_ours(type(likelihood)) or takes_offset(cells),
        offset_drift=None if drift is None else likelihood._offset_drift(stated, drift),
    )
    given = {"shift": shift is not None, "drift": drift is not None, "slope": has_slope}
    for key in filter(given.get, given):
        truth._need_offset(key)
    if plain.covariates is not None:
        truth = truth.with_covariates(plain.covariates)
    return truth.with_cells()
