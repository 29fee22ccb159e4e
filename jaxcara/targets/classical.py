"""Classical targets that minimize nothing."""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.tree_util import Partial

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Numbers, Rows, Values, described
from jaxcara.model.parameters import Layout, Parameters, positive_variance
from jaxcara.model.ranges import POSITIVE, SCALE
from jaxcara.targets.target import ClosedForm, Target, closed_form

# A number for each arm, or such a row for each stratum. None is equal shares.
Ratio = float | Values | None


def checked_ratio(ratio: object, max_ndim: int = 2) -> Ratio:
    if ratio is None:
        return None
    return checks.within("ratio", ratio, 0, ends="(]", max_ndim=max_ndim)


def _check_shape(ratio: Ratio, layout: Layout) -> None:
    if ratio is not None and jnp.shape(ratio) not in ((layout.arms,), layout.shape):
        raise InputError(
            f"ratio needs {layout.arms} numbers, one for each arm, or such a row for each stratum."
        )


def ratio_shares(ratio: Ratio, layout: Layout) -> Array:
    """The shares of an allocation ratio, as `[strata, arms]`. None is equal."""
    _check_shape(ratio, layout)
    ratio = jnp.ones(layout.arms) if ratio is None else jnp.asarray(ratio)
    return jnp.broadcast_to(ratio / ratio.sum(axis=-1, keepdims=True), layout.shape)


@described("fixed shares, {ratio}")
def _fixed(params: Parameters, ratio: Annotated[Ratio, POSITIVE]) -> Array:
    return ratio_shares(ratio, params.layout)


class _Ratio(ClosedForm):
    def fixed_shares(self, layout: Layout) -> Floats:
        formula: Any = self.formula
        ratio = formula.keywords["ratio"]
        _check_shape(ratio, layout)
        rows = np.atleast_2d(np.ones(layout.arms) if ratio is None else ratio)
        return rows / rows.sum(axis=1, keepdims=True)


def balanced() -> Target:
    """Equal shares for all arms.

    Example:
        >>> jc.solve(jc.targets.balanced(), jc.Scenario([[1, 0]])).allocation
        array([[0.5, 0.5]])
    """
    return fixed(None)


def fixed(ratio: Rows | None) -> Target:
    """Shares in a fixed ratio: a number for each arm, or such a row for each stratum.

    Example:
        >>> jc.solve(jc.targets.fixed([3, 1]), jc.Scenario([[1, 0]])).allocation
        array([[0.75, 0.25]])
    """
    return _Ratio(Partial(_fixed, ratio=checked_ratio(ratio)), None)


@described("shares in inverse proportion to the failure rates")
def _inverse_failure(params: Parameters) -> Array:
    params.layout.need_binary("play-the-winner")
    return 1 / positive_variance(params.failure)


def play_the_winner(*, floor: Numbers | None = None) -> Target:
    """Shares in proportion to 1 / failure rate: the limit of the play-the-winner urns.

    Source: Aletti, Ghiglietti and Rosenberger (2018), (5.5).

    Example:
        >>> scenario = jc.Scenario([[0.8, 0.4]], response="binary")
        >>> jc.solve(jc.targets.play_the_winner(), scenario).allocation
        array([[0.75, 0.25]])
    """
    return closed_form(_inverse_failure, floor=floor)


@described("shares that follow the normal curve of the effect, on a scale of {scale}")
def _probit(params: Parameters, scale: Annotated[Array, SCALE]) -> Array:
    params.layout.need_two_arms("bandyopadhyay-biswas")
    return ndtr((params.benefit - params.benefit[:, ::-1]) / scale)


def bandyopadhyay_biswas(scale: float, *, floor: Numbers | None = None) -> Target:
    """Phi(effect / scale) for the first of two arms, with `scale` in the response's units.

    Source: Bandyopadhyay and Biswas (2001), as given by Baldi Antognini and Zagoraiou, Table 4.

    Example:
        >>> jc.solve(jc.targets.bandyopadhyay_biswas(2), jc.Scenario([[1, 0]])).allocation.round(3)
        array([[0.691, 0.309]])
    """
    scale = checks.within("scale", scale, 1 / checks.MAX_MAGNITUDE)
    return closed_form(Partial(_probit, scale=scale), floor=floor)
