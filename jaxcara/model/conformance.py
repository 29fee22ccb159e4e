"""The check that a user's response family must pass."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.families import FAMILIES, Family
from jaxcara.model.likelihood.building import BUILT_IN
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static

_SCORES = np.linspace(-6, 6, 4001)
# That many nodes place a rare count's first step to about one part in a hundred.
_TOLERANCE = 0.05


def checked_family(response: object) -> Family:
    if isinstance(response, Likelihood):
        raise InputError("for a likelihood, use Scenario.from_likelihood.")
    if isinstance(response, str) and response in BUILT_IN:
        raise InputError(f"for that response, use Scenario.{response.replace('-', '_')}.")
    if not isinstance(response, Family):
        return FAMILIES[checks.one_of("response", response, FAMILIES)]
    if response.is_built_in:
        return response
    name = getattr(response, "name", None)
    if not isinstance(name, str) or name in FAMILIES:
        raise InputError(f"a family needs a name of its own, not {name!r}.")
    if not response.has_sd and type(response).variance is Family.variance:
        raise InputError(f"the {name} family must write variance(mean), or set has_sd = True.")
    return response


class _Quantiles(Module):
    family: Family = static()

    def of(self, means: Array, sds: Array) -> Array:
        def one(*arguments: Array) -> Array:
            return checks.returned("quantile", self.family.quantile, (), *arguments)

        return jax.vmap(lambda level: jnp.vectorize(one)(level, means, sds))(ndtr(_SCORES))


def check_moments(family: Family, mean: Floats, variance: Floats) -> None:
    """Check that the quantiles give this mean and SD, where the mean is least and greatest."""
    ends = [mean.argmin(), mean.argmax()]
    means, sds = mean.take(ends), np.sqrt(variance.take(ends))
    values = run_once(_Quantiles.of, _Quantiles(family), means, sds)
    is_rising = np.isfinite(values).all() and (np.diff(values, axis=0) >= 0).all()
    if not is_rising or (family.is_count and (values % 1).any()):
        need = "finite, whole" if family.is_count else "finite"
        raise InputError(
            f"the {family.name} family's quantile must be {need} and must not fall as the level "
            "rises."
        )
    weights = np.exp(-(_SCORES**2) / 2)
    centres = np.average(values, 0, weights)
    spreads = np.sqrt(np.average((values - centres) ** 2, 0, weights))
    is_off = np.maximum(abs(centres - means), abs(spreads - sds)) > _TOLERANCE * sds + 1e-12
    for i in np.flatnonzero(is_off):
        raise InputError(
            f"the {family.name} family's quantiles have the mean {centres[i]:.4g} and the SD "
            f"{spreads[i]:.4g}, where they should have {means[i]:.4g} and {sds[i]:.4g}."
        )
