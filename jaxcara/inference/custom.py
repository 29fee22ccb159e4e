"""The user's own analysis."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Values
from jaxcara.inference.method import Method
from jaxcara.inference.results import Contrasts
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import static


class Custom(Method):
    """Your own JAX `function(data)` of the `jc.procedures.TrialData` so far.

    It returns `(estimate, covariance)` of each arm's difference from the last, and may add the
    degrees of freedom of a t. The statistic, p-values, intervals and power follow from those. The
    differences can be on any scale on which 0 is no effect; a margin, the bias and the coverage
    take them to be differences of means. For survival times they are taken to be log hazard ratios,
    so that a longer time gives less. NaN counts as undefined. An omnibus test has as many degrees
    of freedom as the covariance has rank. It takes the arguments of `Automatic`, except `adjust`.

    With `rows=True`, or with continuous covariates, `data.patients` has each patient's `stratum`,
    `covariates`, `arm`, `probabilities`, `response` and `is_known`, in order of enrolment. Its
    arrays can be longer than the trial: a row with no patient has the arm -1.

    Example:
        >>> def log_ratio(data):
        ...     events = (data.observed * data.average).sum(0)
        ...     rates = jnp.log(events / data.observed.sum(0))
        ...     return rates[0] - rates[1], (1 / events).sum()
        >>> scenario = jc.Scenario([[3, 2]], response="poisson")
        >>> test = jc.analyses.Custom(log_ratio)
        >>> jc.sample_size(jc.procedures.Complete(), scenario, analysis=test)
        107
    """

    name = "custom"
    title = "custom"
    takes_censored = True

    function: Callable[[TrialData], Sequence[float | Values]]
    rows: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(function=checks.function("function", self.function))
        checks.truth("rows", self.rows)

    @property
    def reads_patient_rows(self) -> bool:
        return self.rows

    def _check(self, layout: Layout) -> None:
        super()._check(layout)
        if self.adjust is not None and len(set(self.adjust)) < len(layout.levels):
            raise InputError("a custom test is given every stratum, so it takes no adjust.")

    @property
    def _adjustment_words(self) -> None:
        return None

    def has_one_null_variance(self, layout: Layout) -> bool:
        return False

    def widest(self, layout: Layout) -> float:
        return math.inf

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        count = data.layout.arms - 1

        def flat(data: TrialData) -> Array:
            parts = self.function(data)
            is_listed = isinstance(parts, tuple | list) and all(map(_is_array, parts))
            sizes = [jnp.size(part) for part in parts] if is_listed else []
            if sizes not in ([count, count**2], [count, count**2, 1]):
                raise InputError(
                    "the analysis must return (estimate, covariance) or (estimate, covariance, "
                    f"freedom): an array of {count}, one of {count} by {count}, and one number."
                )
            return jnp.concatenate([jnp.ravel(part) for part in (*parts, jnp.inf)[:3]])

        numbers = checks.returned(
            "the analysis", flat, (count + count**2 + 1,), jax.tree.map(jnp.asarray, data)
        )
        estimate, covariance, freedom = numbers[:count], numbers[count:-1], numbers[-1]
        estimate = estimate * jnp.where(jnp.isfinite(estimate) & (freedom > 0), 1, jnp.nan)
        gap = estimate - (0 if null is None else null)
        each = jnp.full(count, freedom)
        return Contrasts(estimate, gap, covariance.reshape(count, count), 0.0, each, freedom)


def _is_array(value: object) -> bool:
    return isinstance(value, int | float) or hasattr(value, "shape")
