"""A few patients who stand for a scenario's population, each as a stratum of their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Floats, Ints
from jaxcara.model.continuous.distributions import even_levels
from jaxcara.model.truth import Truth
from jaxcara.tracing.compiling import run_once


class ReferencePatients(NamedTuple):
    """Their strata and continuous covariates, and their true means and SDs on each arm."""

    strata: Ints
    values: Floats
    mean: Floats
    sd: Floats


def _patients(truth: Truth, strata: Array, levels: Array) -> tuple[Array, ...]:
    model, layout = truth.covariates, truth.params.layout
    assert model is not None
    values = jax.vmap(model.distribution.draw)(levels, strata)
    strata = model.placed(layout, strata, values)
    mean = jax.vmap(truth.patient_means)(strata, values)
    return (
        strata,
        values,
        mean,
        jnp.sqrt(jax.vmap(lambda *own: model.variances(layout, *own))(strata, mean)),
    )


def reference_patients(truth: Truth, count: int) -> ReferencePatients:
    """Evenly spread patients, in order of their strata and first covariate."""
    layout = truth.params.layout
    levels = even_levels(count, layout.continuous + (layout.strata > 1), mirrored=False)
    edges = np.cumsum(truth.params.prevalence)[:-1]
    strata = np.searchsorted(edges, levels[:, -1], "right").astype(np.int32)
    found = ReferencePatients._make(
        run_once(_patients, truth, strata, levels[:, : layout.continuous])
    )
    order = np.lexsort((found.values[:, 0], found.strata))
    return ReferencePatients._make(each[order] for each in found)
