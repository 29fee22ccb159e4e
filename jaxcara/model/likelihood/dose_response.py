"""Dose-response curves, for normal and binary responses.

A trial with doses keeps its family, and a scenario's `curve` only fills in its means. The curve
becomes a `Likelihood` where a target or an analysis names it as a working model.

The forms, and the bounds within which they are fitted, are those of Bornkamp, Pinheiro and Bretz's
DoseFinding package.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats, Number
from jaxcara.model.likelihood.interface import (
    Dimensions,
    Likelihood,
    Parameter,
    Predictors,
    Theta,
)
from jaxcara.model.parameters import Layout
from jaxcara.tracing.settings import own_settings

Coefficients = Mapping[str, Number]
LINKS = ("identity", "logit")
# The SD stays above this share of the responses' own, so that a perfect fit has a maximum.
_LEAST_SD = 1e-4


def _sigmoid(dose: Array, c: Coefficients) -> Array:
    logs = jnp.log(jnp.where(dose > 0, dose, 1) / c["ed50"])
    return jnp.where(dose > 0, jax.nn.sigmoid(c["hill"] * logs), 0)


class _Form(NamedTuple):
    """A curve is e0 + size * shape(dose).

    Attributes:
        size: The name of the coefficient that multiplies the shape.
        shape: The shape, which is 0 at a dose of 0.
        dose_at: Its inverse.
        bends: The shape's own coefficients. Each has its lowest value, its start and its highest,
            and says whether those are multiples of the highest dose.
    """

    size: str
    shape: Callable[[Array, Coefficients], Array]
    dose_at: Callable[[Array, Coefficients], Array]
    bends: Mapping[str, tuple[float, float, float, bool]]


_ED50 = 0.001, 0.25, 1.5, True
FORMS = {
    "linear": _Form("slope", lambda dose, c: dose, lambda y, c: y, {}),
    "emax": _Form(
        "emax",
        lambda dose, c: dose / (c["ed50"] + dose),
        lambda y, c: c["ed50"] * y / (1 - y),
        {"ed50": _ED50},
    ),
    "sigmoid-emax": _Form(
        "emax",
        _sigmoid,
        lambda y, c: c["ed50"] * (y / (1 - y)) ** (1 / c["hill"]),
        {"ed50": _ED50, "hill": (0.5, 2.0, 10.0, False)},
    ),
    "exponential": _Form(
        "e1",
        lambda dose, c: jnp.expm1(dose / c["delta"]),
        lambda y, c: c["delta"] * jnp.log1p(y),
        {"delta": (0.1, 0.6, 2.0, True)},
    ),
}


@dataclasses.dataclass(frozen=True)
class Curve:
    """A form by name, with whichever coefficients were given."""

    name: str
    given: tuple[tuple[str, float], ...] = ()

    @staticmethod
    def of(stated: object, what: str = "curve") -> "Curve":
        """From a name, or from a table with the name and coefficients."""
        if isinstance(stated, Curve):
            return stated
        keys = dict(stated) if isinstance(stated, Mapping) else {"name": stated}
        if "name" not in keys:
            raise InputError(f"a {what} needs a name. Choose from: {', '.join(FORMS)}.")
        curve = Curve(checks.one_of(what, keys.pop("name"), FORMS))
        numbers = {}
        for key, value in keys.items():
            if key not in curve.keys:
                raise InputError(
                    f"the {curve.name} {what} has an {unknown('key', key, curve.keys)}"
                )
            lowest = 0 if key in curve.form.bends else -np.inf
            numbers[key] = checks.within(key, value, lowest, ends="(]")
        return Curve(curve.name, tuple((key, numbers[key]) for key in curve.keys if key in keys))

    @property
    def form(self) -> _Form:
        return FORMS[self.name]

    @property
    def keys(self) -> tuple[str, ...]:
        return "e0", self.form.size, *self.form.bends

    @property
    def in_words(self) -> str:
        values = ", ".join(f"{key} = {value:.4g}" for key, value in self.given)
        return f"{self.name} ({values})" if values else self.name

    def coefficients(self, needed: tuple[str, ...] | None = None) -> dict[str, float]:
        """Those that were given, which must include the `needed` ones, or by default all."""
        given, needed = dict(self.given), self.keys if needed is None else needed
        if lacking := [key for key in needed if key not in given]:
            raise InputError(f"the {self.name} curve needs a value for {' and '.join(lacking)}.")
        return given

    def as_shape(self) -> "Curve":
        """Check that it has just the coefficients of its shape."""
        for key in self.coefficients(tuple(self.form.bends)).keys() - self.form.bends.keys():
            raise InputError(f"a shape takes no {key}, which would not change its contrast.")
        return self

    def as_keys(self) -> dict[str, object]:
        return {"name": self.name, **dict(self.given)}

    def at(self, dose: Array, c: Coefficients) -> Array:
        return c["e0"] + c[self.form.size] * self.form.shape(dose, c)

    def shape_at(self, doses: tuple[float, ...]) -> Floats:
        """Its shape alone, for a contrast."""
        with own_settings(), jax.ensure_compile_time_eval():
            given = self.coefficients(tuple(self.form.bends))
            return np.asarray(self.form.shape(jnp.array(doses, float), given))


def curve_means(stated: object, doses: tuple[float, ...], is_binary: bool) -> Floats:
    """A scenario's mean on each arm. With `link = "logit"`, the curve gives the log odds."""
    if not isinstance(stated, Mapping):
        raise InputError('curve must be a table, like { name = "linear", e0 = 0, slope = 1 }.')
    if not doses:
        raise InputError("a curve needs doses: a number for each arm.")
    link = checks.one_of("link", stated.get("link", "identity"), LINKS)
    if link == "logit" and not is_binary:
        raise InputError('link = "logit" is for a binary response.')
    curve = Curve.of({key: value for key, value in stated.items() if key != "link"})
    given = curve.coefficients()
    with np.errstate(over="ignore", invalid="ignore"):
        lines = given["e0"] + given[curve.form.size] * curve.shape_at(doses)
        return 1 / (1 + np.exp(-lines)) if link == "logit" else lines


class DoseResponse(Likelihood):
    """The curve plus the covariates' slopes is a normal mean, or a binary response's log odds."""

    _reads_moments = True
    _uses_expected_information = True

    curve: Curve
    is_binary: bool

    @staticmethod
    def of(curve: Curve, layout: Layout) -> "DoseResponse":
        family = layout.family
        if not layout.doses:
            raise InputError(f"the model {curve.name!r} needs doses: a number for each arm.")
        if family.likelihood is not None or not (family.has_sd or family.has_two_outcomes):
            raise InputError(
                f"a dose-response model needs a normal or binary response, not {family.name}."
            )
        if len(set(layout.doses)) < len(curve.keys):
            raise InputError(
                f"the {curve.name} model has {len(curve.keys)} coefficients, so it needs as many "
                f"different doses, not {len(set(layout.doses))}."
            )
        return DoseResponse(curve, family.has_two_outcomes)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.curve.name

    @property
    def categories(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("0", "1") if self.is_binary else ()

    def parameters(self, trial: Dimensions) -> dict[str, Parameter]:
        form, top, given = self.curve.form, max(trial.doses), dict(self.curve.given)
        bends = {}
        for key, (*limits, is_dose) in form.bends.items():
            low, start, high = (top * each if is_dose else each for each in limits)
            bends[key] = Parameter(start, low=low, high=high)
            if key in given:
                # A curve that is given is never fitted, so it may lie outside the bounds.
                bends[key] = Parameter(given[key], low=0)
        # On the scale of the mean, the penalty is as wide as it is for log odds.
        spread = 2.5 * (1.0 if self.is_binary else trial.sd)
        at_top = form.shape(
            jnp.asarray(top, float), {key: jnp.asarray(bends[key].start) for key in bends}
        )
        usual = 0.0 if self.is_binary else trial.mean
        sd = Parameter(trial.sd, low=_LEAST_SD * trial.sd, role="dispersion")
        return {
            "e0": Parameter(given.get("e0", usual), role="nuisance", penalty_sd=spread),
            form.size: Parameter(given.get(form.size, 0.0), penalty_sd=spread / at_top),
            **bends,
            "slopes": Parameter(np.zeros(trial.covariates), role="nuisance", penalty_sd=spread),
            **({} if self.is_binary else {"sd": sd}),
        }

    def linear_predictor(self, theta: Theta, x: Predictors) -> Array:
        return self.curve.at(x.dose, theta) + (theta["slopes"] * x.covariates).sum()

    def log_likelihood(self, theta: Theta, y: Array, x: Predictors) -> Array:
        line = self.linear_predictor(theta, x)
        if self.is_binary:
            return y * line - jax.nn.softplus(line)
        return -(((y - line) / theta["sd"]) ** 2) / 2 - jnp.log(theta["sd"] * np.sqrt(2 * np.pi))

    def draw(self, theta: Theta, level: Array, x: Predictors) -> Array:
        if self.is_binary:
            return super().draw(theta, level, x)
        return self.linear_predictor(theta, x) + theta["sd"] * ndtri(level)

    def _linear_outcomes(self, theta: Theta, x: Predictors) -> tuple[Array, Array]:
        if self.is_binary:
            return self._outcomes(theta, x)
        return self.linear_predictor(theta, x) + theta["sd"] * np.array([-1, 1]), jnp.full(2, 0.5)

    def _variance_factor(self, responses: Array, coefficients: Array) -> Number:
        """Least squares divides the residual sum of squares by its degrees of freedom."""
        return 1.0 if self.is_binary else responses / (responses - coefficients)

    def _entry_names(
        self, arms: Sequence[str], covariates: Sequence[str]
    ) -> dict[str, Sequence[str]]:
        return {"slopes": covariates}

    def _target_dose(self, theta: Theta, effect: Number, highest: float | None = None) -> Array:
        """The dose at which the curve is `effect` from e0, or NaN if it never is.

        Given the `highest` dose, an effect that is out of reach gives way to the largest in reach.
        The result then stays finite, and has the derivative of a dose just under that one.
        """
        form, size = self.curve.form, theta[self.curve.form.size]
        if highest is None:
            dose = form.dose_at(effect / size, theta)
            return jnp.where((dose > 0) & (effect / size > 0), dose, jnp.nan)
        size = jnp.where(size == 0, 1e-9 * effect, size)
        reach = jax.lax.stop_gradient(size * form.shape(jnp.asarray(highest, float), theta))
        is_reached = (effect / reach > 0) & (effect / reach <= 1)
        return form.dose_at(jnp.where(is_reached, effect, reach) / size, theta)
