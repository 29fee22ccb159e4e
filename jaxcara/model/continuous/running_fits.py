"""Estimate each arm's mean response at a patient's own covariates, as the responses come in.

These are the forms of the regression and kernel estimators for continuous covariates. The cells'
tables are not enough for them, so each keeps a state of its own.
"""

import abc
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.errors import InputError
from jaxcara.hints import Number, Numbers
from jaxcara.model.continuous.features import Features, picked, values_of
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import fill_gaps, ratio
from jaxcara.model.iteration import iterate
from jaxcara.model.linear import diagonal, inverse
from jaxcara.model.parameters import margin_row
from jaxcara.model.patient import Patient
from jaxcara.tracing.pytrees import Module, static

_MAX_LOGISTIC_STEPS = 60
# The most that one Newton step may move a log odds, as a root mean square over the patients.
_LONGEST_LOGIT_STEP = 1.5
# The first few patients can have nearly equal covariates, and so a fit that is absurdly steep for
# later ones. A fit with log odds this large, as a root mean square, is no place to start from.
_WILDEST_START = 12.0
# Steps of one length can hop to and fro for ever, so after this many they are shortened.
_FULL_STEPS = 20
# Newton's method squares its error, so a last step of this length leaves about 1e-5.
_SHORT_STEP = 3e-3
# Adding several patients in each round of a loop saves storing the sums after every one.
_PATIENTS_AT_ONCE = 8

FitState = TypeVar("FitState")


class Prediction(NamedTuple):
    """Estimates for some patients.

    Attributes:
        mean: Their mean responses, `[patients, arms]`.
        observed: The number of responses whose plain average would be as precise.
        squares: Each arm's residual sum of squares.
        freedom: Its degrees of freedom.
    """

    mean: Array
    observed: Array
    squares: Array
    freedom: Array


class RunningFit(Module, abc.ABC, Generic[FitState]):
    """Every method takes `origin`, the covariates from which the patients' are measured."""

    smoothing: Number

    @abc.abstractmethod
    def start(self, data: TrialData, every_patient: Callable[[], Patient]) -> FitState:
        """The state before any response."""

    @abc.abstractmethod
    def added(
        self,
        state: FitState,
        data: TrialData,
        origin: Array,
        patient: Patient,
        arm: Array,
        response: Array,
    ) -> FitState:
        """The state with one more response."""

    def refitted(self, state: FitState, n_enrolled: Array) -> FitState:
        """Do any work that can wait until the estimates are next needed."""
        return state

    @abc.abstractmethod
    def predicted(
        self, state: FitState, data: TrialData, origin: Array, patients: Patient
    ) -> Prediction:
        """The estimates for several patients."""


def _upper_products(row: Array) -> Array:
    """The upper triangle of `outer(row, row)`, row by row. The rest would repeat the work."""
    return jnp.concatenate([row[i] * row[i:] for i in range(len(row))])


def _symmetric(triangles: Array) -> Array:
    """Each arm's whole matrix, from its upper triangle."""
    size = math.isqrt(2 * triangles.shape[1])
    rows = jnp.split(triangles, np.cumsum(range(size, 1, -1)), axis=1)
    upper = jnp.stack([jnp.pad(row, ((0, 0), (i, 0))) for i, row in enumerate(rows)], axis=1)
    return jnp.where(np.tri(size, dtype=bool), upper.mT, upper)


def _feature_moments(products: Array) -> tuple[Array, Array]:
    """The mean and variance of each feature over all arms. The first feature is the intercept."""
    total = _symmetric(products).sum(0) / jnp.maximum(products[:, 0].sum(), 1)
    variance = (diagonal(total) - total[0] ** 2).clip(0)
    is_intercept = np.arange(len(total)) == 0
    return jnp.where(is_intercept, 1, total[0]), jnp.where(is_intercept, 0, variance)


def _with_row(products: Array, row: Array, arm: Array) -> Array:
    return products + jax.nn.one_hot(arm, len(products))[:, None] * _upper_products(row)


def _leverage(rows: Array, precision: Array) -> Array:
    """The variance of each row's linear predictor on each arm, per unit variance."""
    return (rows[:, None, :, None] * precision * rows[:, None, None]).sum((2, 3))


class _Squares(NamedTuple):
    """Each arm's sums of products of the features and the responses, about the first response."""

    centre: Array
    products: Array
    moments: Array
    squares: Array


class LeastSquares(RunningFit[_Squares]):
    """A linear model for each arm. A ridge worth 2 `smoothing` patients steadies its slopes."""

    features: Features

    def start(self, data: TrialData, every_patient: Callable[[], Patient]) -> _Squares:
        arms, count = data.layout.arms, self.features.count(data)
        pairs = math.comb(count + 1, 2)
        return _Squares(*map(jnp.zeros, [(), (arms, pairs), (arms, count), (arms,)]))

    def added(
        self,
        state: _Squares,
        data: TrialData,
        origin: Array,
        patient: Patient,
        arm: Array,
        response: Array,
    ) -> _Squares:
        row, is_on = self.features.of(data, patient, origin), jax.nn.one_hot(arm, data.layout.arms)
        centre = jnp.where(state.products[:, 0].sum() > 0, state.centre, response)
        return _Squares(
            centre,
            _with_row(state.products, row, arm),
            state.moments + is_on[:, None] * (row * (response - centre)),
            state.squares + is_on * (response - centre) ** 2,
        )

    def predicted(
        self, state: _Squares, data: TrialData, origin: Array, patients: Patient
    ) -> Prediction:
        rows, counts = self.features.of(data, patients, origin), state.products[:, 0]
        ridge = 2 * self.smoothing * _feature_moments(state.products)[1]
        precision, pivots = jax.vmap(inverse)(_symmetric(state.products) + jnp.diag(ridge))
        coefficients = (precision * state.moments[:, None]).sum(-1)
        squares = state.squares - (coefficients * (state.moments + ridge * coefficients)).sum(-1)
        fitted = (pivots > 0).sum(-1) - (diagonal(precision) * ridge).sum(-1)
        mean = state.centre + (rows[:, None] * coefficients).sum(-1)
        is_seen = jnp.broadcast_to(counts > 0, mean.shape)
        observed = jnp.where(is_seen, 1 / jnp.where(is_seen, _leverage(rows, precision), 1), 0)
        return Prediction(fill_gaps(mean, is_seen, 0.0), observed, squares.clip(0), counts - fitted)


class _Logits(NamedTuple):
    """A logistic fit.

    Attributes:
        rows: Each patient's features, and then their arm and response. All 0 until that is known.
        products: Each arm's cross products of the features, as an upper triangle.
        coefficients: Each arm's, or NaN if the fit failed.
        precision: The inverse of their information.
    """

    rows: Array
    products: Array
    coefficients: Array
    precision: Array


class Logistic(RunningFit[_Logits]):
    """A logistic model for each arm, by Newton's method from the last fit.

    It adds `smoothing` successes and as many failures at the covariates' means, and a ridge of the
    same weight. So the fit exists whatever the data, unless `smoothing` is 0.
    """

    features: Features

    def start(self, data: TrialData, every_patient: Callable[[], Patient]) -> _Logits:
        arms, count = data.layout.arms, self.features.count(data)
        rows = _PATIENTS_AT_ONCE * -(-(data.capacity or 1) // _PATIENTS_AT_ONCE)
        pairs = math.comb(count + 1, 2)
        shapes = (rows, count + 2), (arms, pairs), (arms, count), (arms, count, count)
        return _Logits(*map(jnp.zeros, shapes))

    def added(
        self,
        state: _Logits,
        data: TrialData,
        origin: Array,
        patient: Patient,
        arm: Array,
        response: Array,
    ) -> _Logits:
        row = self.features.of(data, patient, origin)
        whole = jnp.array([*row, arm, response], float)
        rows = lax.dynamic_update_index_in_dim(state.rows, whole, patient.number, 0)
        return state._replace(rows=rows, products=_with_row(state.products, row, arm))

    def refitted(self, state: _Logits, n_enrolled: Array) -> _Logits:
        mean, variance = _feature_moments(state.products)
        arms, ridge = np.arange(len(state.products)), self.smoothing * variance / 2

        def terms(line: Array, row: Array, response: Number, weights: Array) -> tuple[Array, Array]:
            rate = jax.nn.sigmoid(line)
            score, spread = weights * (response - rate), weights * (rate * (1 - rate))
            return score[:, None] * row, spread[:, None] * _upper_products(row)

        def size(coefficients: Array) -> Array:
            return jnp.sqrt(
                (coefficients * mean).sum(-1) ** 2 + (coefficients**2 * variance).sum(-1)
            )

        def advance(fit: tuple[Array, Array], done: Array) -> tuple[tuple[Array, Array], Array]:
            coefficients = fit[0]

            def add_patients(group: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                for offset in range(_PATIENTS_AT_ONCE):
                    whole = state.rows[_PATIENTS_AT_ONCE * group + offset]
                    row, is_on, response = whole[:-2], arms == whole[-2], whole[-1]
                    line = jnp.where(is_on, (coefficients * row).sum(-1), 0).sum()
                    score, information = terms(line, row, response, is_on.astype(float))
                    sums = sums[0] + score, sums[1] + information
                return sums

            weights = jnp.full(len(arms), 2.0 * self.smoothing)
            prior = terms((coefficients * mean).sum(-1), mean, 0.5, weights)
            groups = (n_enrolled + _PATIENTS_AT_ONCE - 1) // _PATIENTS_AT_ONCE
            score, triangle = lax.fori_loop(0, groups, add_patients, prior)
            score -= ridge * coefficients
            precision = jax.vmap(inverse)(_symmetric(triangle) + jnp.diag(ridge))[0]
            step = (precision * score[:, None]).sum(-1)
            length = size(step)
            longest = _LONGEST_LOGIT_STEP / jnp.maximum(done - _FULL_STEPS, 1)
            step = step / jnp.maximum(length / longest, 1)[:, None]
            return (coefficients + step, precision), length.max()

        is_usable = size(state.coefficients) < _WILDEST_START
        start = jnp.where(is_usable[:, None], state.coefficients, 0), state.precision
        (coefficients, precision), length = iterate(
            advance, start, _SHORT_STEP, _MAX_LOGISTIC_STEPS
        )
        coefficients = jnp.where(length <= _SHORT_STEP, coefficients, jnp.nan)
        return state._replace(coefficients=coefficients, precision=precision)

    def predicted(
        self, state: _Logits, data: TrialData, origin: Array, patients: Patient
    ) -> Prediction:
        rows, counts = self.features.of(data, patients, origin), state.products[:, 0]
        rate = jax.nn.sigmoid((rows[:, None] * state.coefficients).sum(-1))
        noise = rate * (1 - rate) * _leverage(rows, state.precision)
        observed = jnp.where(noise > 0, 1 / jnp.where(noise > 0, noise, 1), 0) * (counts > 0)
        return Prediction(rate, observed, 0 * counts, counts)


class _Neighbours(NamedTuple):
    """Kernel sums at every patient of the trial, those to come included.

    Attributes:
        points: Each patient's numeric covariates, in bandwidths.
        groups: A label for their other covariates.
        weights: The weight of each arm's responses so far, `[patients, arms]`.
        totals: Their weighted sum.
        squares: Each arm's squared errors in predicting each new response.
        freedom: The number of those.
    """

    points: Array
    groups: Array
    weights: Array
    totals: Array
    squares: Array
    freedom: Array


class KernelMeans(RunningFit[_Neighbours]):
    """Nadaraya and Watson's estimate. Each response is added to the sums of all other patients."""

    bandwidth: Numbers
    continuous: tuple[int, ...] = static()

    def start(self, data: TrialData, every_patient: Callable[[], Patient]) -> _Neighbours:
        layout, patients = data.layout, every_patient()
        grids = np.flatnonzero(layout.numeric)
        count = len(grids) + len(self.continuous)
        if np.shape(self.bandwidth) not in ((), (count,)):
            raise InputError(
                f"bandwidth needs one number, or {count}: one for each grid, and then one for each "
                "continuous covariate."
            )
        others = tuple(j for j, is_grid in enumerate(layout.numeric) if not is_grid)
        groups = margin_row(layout, others, patients.stratum)
        on_grids = jnp.asarray(data.grid)[patients.stratum][:, grids]
        points = jnp.hstack([on_grids, picked(values_of(patients), self.continuous)])
        zeros = jnp.zeros((len(points), layout.arms))
        return _Neighbours(
            points / jnp.asarray(self.bandwidth), groups, zeros, zeros, zeros[0], zeros[0]
        )

    def added(
        self,
        state: _Neighbours,
        data: TrialData,
        origin: Array,
        patient: Patient,
        arm: Array,
        response: Array,
    ) -> _Neighbours:
        number, is_on = patient.number, jax.nn.one_hot(arm, data.layout.arms)
        weight, total = (is_on @ table[number] for table in (state.weights, state.totals))
        # The error of a prediction includes the noise of its estimate, which this takes out.
        error = (response - ratio(total, weight, response)) ** 2 * weight / (1 + weight)
        distance = ((state.points - state.points[number]) ** 2).sum(1)
        near = jnp.where(state.groups == state.groups[number], jnp.exp(-distance / 2), 0)[:, None]
        return state._replace(
            weights=state.weights + near * is_on,
            totals=state.totals + near * (is_on * response),
            squares=state.squares + is_on * error,
            freedom=state.freedom + is_on * (weight > 0.5),
        )

    def predicted(
        self, state: _Neighbours, data: TrialData, origin: Array, patients: Patient
    ) -> Prediction:
        family, weights = data.layout.family, state.weights[patients.number]
        is_seen = weights > 1e-30
        safe = jnp.where(is_seen, weights, 1)
        mean = family.smooth(safe, state.totals[patients.number] / safe, self.smoothing)
        # Each row is filled alone, so that no estimate depends on which patients are yet to come.
        mean = jax.vmap(fill_gaps, (0, 0, None))(
            mean[:, None], is_seen[:, None], family.first_guess
        )
        return Prediction(mean[:, 0], weights, state.squares, state.freedom)
