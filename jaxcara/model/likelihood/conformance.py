"""The check that a model's sampler and its log-likelihood describe one distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.distribution import CellDistributions
from jaxcara.model.likelihood.interface import Predictors, Theta
from jaxcara.model.likelihood.sample import dimensions
from jaxcara.tracing.compiling import run_once

_SCORES = np.linspace(-6, 6, 6001)
# Those nodes place a step of the quantile function to about one part in a thousand.
_PROBABILITY_TOLERANCE = 3e-3
_SCORE_TOLERANCE = 0.02
_INFORMATION_TOLERANCE = 0.05
# The strata and the arms that are checked are spread evenly over this many of each.
_MOST_CHECKED = 6
_DISAGREE = (
    "draw and log_likelihood describe different distributions. Over the responses that draw gives, "
    "the log-likelihood's"
)


def _in_cell(cells: CellDistributions, stratum: Array, arm: Array) -> dict[str, Array]:
    model, layout = cells.likelihood, cells.layout
    theta, x = cells.of_patient(stratum, arm)
    space = Coordinates(model, dimensions(layout, layout.continuous))
    vector, weights = space.unbounded(theta), jax.nn.softmax(-(_SCORES**2) / 2)

    def log_likelihood(at: Array, y: Array, x: Predictors = x) -> Array:
        given = space.natural(at), model._typed(y), x
        return checks.returned("log_likelihood", model.log_likelihood, (), *given)

    def drawn(level: Array) -> Array:
        return checks.returned("draw", model.draw, (), theta, level, x).astype(float)

    responses = jax.vmap(drawn)(ndtr(_SCORES))
    checks.returned("utility", model.utility, (), model._typed(responses[0]))
    checks.returned("linear_predictor", model.linear_predictor, (), theta, x)
    logs, scores = jax.vmap(jax.value_and_grad(log_likelihood), (None, 0))(vector, responses)

    def expected_log_likelihood(at: Array) -> Array:
        return weights @ jax.vmap(log_likelihood, (None, 0))(at, responses)

    found = {
        "start": space.start,
        "responses": responses,
        "is_finite": jnp.isfinite(logs).all() & jnp.isfinite(scores).all(),
        "score": weights @ scores,
        "variance": weights @ scores**2,
        "curvature": -jnp.diagonal(jax.hessian(expected_log_likelihood)(vector)),
    }
    if model.categories or model.is_count:
        every = jnp.arange(len(model.categories), dtype=float) if model.categories else responses
        found["masses"] = jnp.exp(jax.vmap(log_likelihood, (None, 0))(vector, every))
    return found


def _in_cells(cells: CellDistributions, strata: Array, arms: Array) -> dict[str, Array]:
    return jax.lax.map(lambda cell: _in_cell(cells, *cell), (strata, arms))


def _discrete_fault(cells: CellDistributions, found: dict[str, np.ndarray]) -> str | None:
    labels, responses, masses = cells.likelihood.categories, found["responses"], found["masses"]
    if (
        (responses % 1 != 0).any()
        or responses.min() < 0
        or (labels and responses.max() >= len(labels))
    ):
        need = f"a category's position, from 0 to {len(labels) - 1}" if labels else "a count"
        return f"draw must give {need}"
    if labels and not (masses > 0).all():
        return f"log_likelihood must be finite in every category, as {labels[masses.argmin()]!r}"
    if labels and abs(masses.sum() - 1) > 1e-6:
        return f"the categories' probabilities from log_likelihood sum to {masses.sum():.6g}"
    weights = np.exp(-(_SCORES**2) / 2)
    values, firsts, places = np.unique(responses, return_index=True, return_inverse=True)
    shares = np.bincount(places, weights / weights.sum())
    stated = masses[values.astype(int)] if labels else masses[firsts]
    worst = abs(shares - stated).argmax()
    if abs(shares - stated)[worst] <= _PROBABILITY_TOLERANCE:
        return None
    outcome = repr(labels[int(values[worst])]) if labels else f"the count {values[worst]:g}"
    return (
        f"draw gives {outcome} with the probability {shares[worst]:.3g}, but log_likelihood gives "
        f"it {stated[worst]:.3g}"
    )


def _fault(cells: CellDistributions, names: list[str], found: dict[str, np.ndarray]) -> str | None:
    """By Bartlett's identities, the score has a mean of 0 and a variance equal to the curvature."""
    for j in np.flatnonzero(~np.isfinite(found["start"])):
        return f"the start of {names[j]} must lie within its bounds"
    if not np.isfinite(found["responses"]).all():
        return "draw must give finite responses"
    if "masses" in found and (fault := _discrete_fault(cells, found)):
        return fault
    if not found["is_finite"]:
        return "log_likelihood or its gradient is not finite at some responses that draw gives"
    if not cells.likelihood.categories and (np.diff(found["responses"]) < 0).any():
        return "draw must not fall as the level rises"
    if "masses" in found:
        return None
    variance, curvature = found["variance"], found["curvature"]
    for j in np.flatnonzero(abs(found["score"]) > _SCORE_TOLERANCE * variance**0.5 + 1e-12):
        return f"{_DISAGREE} slope in {names[j]} averages {found['score'][j]:.3g}, and not 0"
    for j in np.flatnonzero(abs(variance - curvature) > _INFORMATION_TOLERANCE * variance + 1e-12):
        return (
            f"{_DISAGREE} slope in {names[j]} has the "
            f"variance {variance[j]:.3g}, which should equal its curvature, {curvature[j]:.3g}"
        )
    return None


def check_cells(cells: CellDistributions, arms: tuple[str, ...], names: list[str]) -> None:
    """Raise an `InputError` that says where and how the two disagree, if they do."""
    spread = (np.linspace(0, n - 1, min(n, _MOST_CHECKED)) for n in cells.layout.shape)
    strata, places = (each.ravel().round().astype(np.int32) for each in np.meshgrid(*spread))
    found = run_once(_in_cells, cells, strata, places)
    for i, arm in enumerate(places):
        if fault := _fault(cells, names, {key: np.asarray(each[i]) for key, each in found.items()}):
            raise InputError(
                f"the {cells.likelihood.name} model fails its check on the arm {arms[arm]!r}: "
                f"{fault}."
            )


def _offset_slopes(cells: CellDistributions) -> Array:
    def slope(theta: Theta, x: Predictors) -> Array:
        def at(offset: Array) -> Array:
            return cells.likelihood._true_predictors(theta, x._replace(offset=offset))

        return at(x.offset + 1) - at(x.offset)

    return cells.over_cells(slope)


def takes_offset(cells: CellDistributions) -> bool:
    """Whether the model adds `Predictors.offset` to its linear predictor."""
    return bool(np.allclose(run_once(_offset_slopes, cells), 1, rtol=0, atol=1e-9))
