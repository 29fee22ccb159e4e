"""Elementwise primitives, in forms that XLA fuses into one kernel and runs on the vector unit."""

import functools
import math

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcara.tracing.jaxprs import bind
from jaxcara.tracing.scalars import aligned

# These loop, or call the C library, and would keep a whole kernel off the vector unit.
ALONE = frozenset(
    "atan atan2 cbrt cos cosh digamma erf igamma igammac pow sin sinh tan".split()  # noqa: SIM905
)
_COSTLY = frozenset(
    "div erf_inv erfc exp exp2 expm1 log log1p logistic rem rsqrt sqrt tanh".split()  # noqa: SIM905
)

# Wichura (1988), algorithm AS 241: each range's numerator and denominator, highest power first.
_CENTRE, _TAIL, _FAR_TAIL = np.array(
    """
    2.5090809287301226727e+3 3.3430575583588128105e+4 6.7265770927008700853e+4
    4.5921953931549871457e+4 1.3731693765509461125e+4 1.9715909503065514427e+3
    1.3314166789178437745e+2 3.3871328727963666080
    5.2264952788528545610e+3 2.8729085735721942674e+4 3.9307895800092710610e+4
    2.1213794301586595867e+4 5.3941960214247511077e+3 6.8718700749205790830e+2
    4.2313330701600911252e+1 1

    7.74545014278341407640e-4 2.27238449892691845833e-2 2.41780725177450611770e-1
    1.27045825245236838258 3.64784832476320460504 5.76949722146069140550
    4.63033784615654529590 1.42343711074968357734
    1.05075007164441684324e-9 5.47593808499534494600e-4 1.51986665636164571966e-2
    1.48103976427480074590e-1 6.89767334985100004550e-1 1.67638483018380384940
    2.05319162663775882187 1

    2.01033439929228813265e-7 2.71155556874348757815e-5 1.24266094738807843860e-3
    2.65321895265761230930e-2 2.96560571828504891230e-1 1.78482653991729133580
    5.46378491116411436990 6.65790464350110377720
    2.04426310338993978564e-15 1.42151175831644588870e-7 1.84631831751005468180e-5
    7.86869131145613259100e-4 1.48753612908506148525e-2 1.36929880922735805310e-1
    5.99832206555887937690e-1 1
    """.split(),  # noqa: SIM905
    float,
).reshape(3, 2, 8)


def elementwise(equation: JaxprEqn, *operands: Array) -> Array:
    """Evaluate an equation on operands that are scalars or of one shape."""
    name = equation.primitive.name
    if name == "log" and operands[0].dtype == np.float64:
        return _log(*operands)
    if name == "log1p" and operands[0].dtype == np.float64:
        return _log1p(*operands)
    if name == "erf_inv" and operands[0].dtype == np.float64:
        return _erf_inv(*operands)
    (result,) = bind(equation, list(aligned(name, operands)))
    return _read_once(result) if name in _COSTLY and result.dtype.kind == "f" else result


def _read_once(x: Array) -> Array:
    """Give `x` a single reader: jaxlib 0.10 will not fuse past a costly operation that has two."""
    return lax.neg(lax.neg(x))


def _log(x: Array) -> Array:
    """jaxlib 0.10 takes a float64 logarithm one lane at a time. This agrees with it to 5e-16.

    With x = 2^e (1 + f), 1 + f within a factor of sqrt(2) of one, and s = f / (2 + f), the series
    log(1 + f) = 2 (s + s^3 / 3 + ...) is exact to rounding after eleven terms.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), np.float64) - 1
    s = _read_once(f / (2 + f))
    square = s * s
    tail = 2 / 21 * square
    for power in range(19, 1, -2):
        tail = (tail + 2 / power) * square
    value = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + (f - s * (f - tail))
    is_usual = (x > 0) & (x < np.inf)
    at_ends = lax.select(x == 0, lax.full_like(x, -np.inf), lax.full_like(x, np.nan))
    return lax.select(is_usual, value, lax.select(x > 0, x, at_ends))


def _log1p(x: Array) -> Array:
    """The logarithm of the rounded 1 + x, corrected to first order for that rounding."""
    rounded = 1 + x
    # Clamping stops the compiler from simplifying (1 + x) - 1 to x.
    lost = x - (lax.min(rounded, np.finfo(x.dtype).max) - 1)
    is_usual = (rounded > 0) & (rounded < np.inf)
    return _log(rounded) + lax.select(is_usual, lost / rounded, lax.full_like(x, 0))


def _erf_inv(x: Array) -> Array:
    """By the normal quantile of (1 + x) / 2. XLA's own version calls the C library per lane."""

    def polynomials(pair: np.ndarray, at: Array) -> list[Array]:
        return [functools.reduce(lambda total, c: total * at + c, p.tolist()) for p in pair]

    size = lax.abs(x)
    depth = _read_once(lax.sqrt(-_log((1 - size) * 0.5)))
    ranges = zip(
        polynomials(_CENTRE, 0.180625 - 0.25 * x * x),
        polynomials(_TAIL, depth - 1.6),
        polynomials(_FAR_TAIL, depth - 5),
        strict=True,
    )
    is_central, is_far = size <= 0.85, depth > 5
    top, bottom = (lax.select(is_central, a, lax.select(is_far, c, b)) for a, b, c in ranges)
    ratio = lax.select(size == 1, lax.full_like(x, np.inf), top / bottom * math.sqrt(0.5))
    return ratio * lax.select(is_central, 0.5 * x, lax.sign(x))
