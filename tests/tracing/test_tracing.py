"""Unrolling changes no value, whatever a user's criterion is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from settings import central_difference, sweep

import jaxcara as jc
from jaxcara.optimize.hoist import hoist
from jaxcara.optimize.sums import as_sums
from jaxcara.tracing.batching import Batching
from jaxcara.tracing.compiling import jitted
from jaxcara.tracing.grids import Unrolling
from jaxcara.tracing.pytrees import only_if
from jaxcara.tracing.sorting import order_of

pytestmark = pytest.mark.usefixtures("x64")
TABLES = np.random.default_rng(0).uniform(0.1, 1, (5, 3, 2))


def collatz_like(x, i):
    def body(state):
        return state[0] * 1.5 + lax.fori_loop(0, i, lambda j, total: total + j, 0.0), state[1] + 1

    return lax.while_loop(lambda state: state[0].sum() < 20, body, (x, 0))


FUNCTIONS = {
    "reductions": lambda x, i: (
        x.sum(0),
        x.prod(),
        x.max(1),
        x.min(),
        (x > 0.5).any(1),
        (x > 0.2).all(),
    ),
    "truths": lambda x, i: (x > 0.5).T @ (x > 0.4),
    "positions": lambda x, i: (x.argmax(0), x.argmin(1), jnp.zeros(3).argmax()),
    "cumulative": lambda x, i: (x.cumsum(0), lax.cumsum(x, 1, reverse=True), x.cumprod(0)),
    "products": lambda x, i: (x.T @ x, x[0] @ x[1], jnp.einsum("ij,ik->ijk", x, x)),
    "layout": lambda x, i: (x[::-1, 1:], x[::2], x.T.reshape(-1), jnp.tile(x, (2, 1)), *x),
    "joins": lambda x, i: (jnp.stack([x, x], 1), jnp.vstack([x, x]), *jnp.split(x, [1])),
    "padding": lambda x, i: (
        lax.pad(x, 7.0, [(1, 2, 1), (0, 1, 0)]),
        lax.pad(x, 0.0, [(-1, 0, 0)] * 2),
    ),
    "indexing": lambda x, i: (x[i], x[i - 2, i % 2], x[np.array([2, 0])], x.at[i, 0].add(3)),
    "identities": lambda x, i: (
        0 - x,
        x - 0,
        1 * x,
        -1 * x,
        0 * x,
        x / 1,
        0 / x,
        i & 1,
        i | 0,
        i * 0.5,
    ),
    "special": lambda x, i: (
        jax.nn.softmax(x),
        jax.scipy.stats.norm.cdf(x),
        x**2.5,
        jnp.clip(x, 0.3, 0.6),
    ),
    "no rule": lambda x, i: (
        jnp.linalg.slogdet(x.T @ x),
        jnp.sort(x, 0),
        lax.cond(i > 1, jnp.sin, jnp.cos, x),
    ),
    "large": lambda x, i: (jnp.outer(x, np.arange(200.0)).sum(1), x[:0].sum()),
    "squares": lambda x, i: (
        x[:, :1] * x[:, 1],
        x @ x.T,
        x.reshape(2, 3),
        lax.reshape(x, (2, 3), (1, 0)),
    ),
    "keys": lambda x, i: jax.random.key_data(
        lax.fori_loop(0, i, lambda _, key: jax.random.split(key)[0], jax.random.key(0))
    ),
    "hessian": lambda x, i: jax.hessian(lambda y: (1 / y**2).sum() * y.prod())(x),
    "loops": collatz_like,
    "inner vmap": lambda x, i: jax.vmap(collatz_like, (0, None))(x, i),
    "random": lambda x, i: jax.random.normal(jax.random.fold_in(jax.random.key(0), i), (2,)),
}


UNROLLINGS = {
    "scalars": Unrolling(),
    "rows": Unrolling(32, 3),
    "columns": Unrolling(4, 2),
    "none": Unrolling(1),
}


def on_lanes(one, how, inputs):
    def program(numbers):
        return Batching(how).map(one, numbers)

    return Batching(how).program(program).compile(inputs)


def assert_as_vmap(one, how):
    inputs = np.arange(5)
    found, expected = on_lanes(one, how, inputs)(inputs), jax.jit(jax.vmap(one))(inputs)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)


@pytest.mark.parametrize("how", sweep(UNROLLINGS, quick=["scalars", "rows"]))
@pytest.mark.long_after_first
def test_lanes_of_an_unrolled_function_equal_vmap(how):
    def one(i):
        return {name: function(jnp.asarray(TABLES)[i], i) for name, function in FUNCTIONS.items()}

    assert_as_vmap(one, UNROLLINGS[how])


@pytest.mark.parametrize("rows", [17, 64, 301])
def test_long_reductions_miss_no_row(rows):
    table = np.random.default_rng(rows).uniform(0.5, 1.5, (5, rows, 2))

    def one(i):
        x = jnp.asarray(table)[i]
        return x.sum(0), x.prod(), x.max(), (x > 1.49).any(0), x[:, 0] @ x, x[4 * i]

    assert_as_vmap(one, Unrolling(32, rows))


@pytest.mark.long
def test_shared_work_with_many_results_is_a_few_kernels():
    def one(x):
        shares = jnp.exp(x * np.linspace(0, 1, 150).reshape(10, 15))
        return lax.fori_loop(0, x.astype(int), lambda _, y: y / (y * y).sum(), shares)

    assert_as_vmap(lambda i: one(i + 0.5), Unrolling())
    # Left to itself, XLA makes a kernel for each of the 150 results, inside the loop and before it.
    assert on_lanes(one, Unrolling(), np.arange(64.0)).func.as_text().count(" fusion(") < 40


def test_a_users_debugging_call_is_not_dropped():
    seen, inputs = [], np.arange(3)

    def one(i):
        def body(j, total):
            jax.debug.callback(lambda value: seen.append(int(value)), 10 * i + j)
            return total

        lax.fori_loop(0, jnp.asarray(2), body, 0)
        return i

    on_lanes(one, Unrolling(), inputs)(inputs)
    jax.effects_barrier()
    assert sorted(seen) == [0, 1, 10, 11, 20, 21]


def test_the_logarithm_on_lanes_is_numpys():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-708, 709, 9999)), 1 + rng.normal(size=9999) ** 7 / 1e5])
    x = np.concatenate([x, rng.uniform(0.5, 2, 9999), [0, -0.0, 1, -1, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        expected = np.log(x)
    found = on_lanes(jnp.log, Unrolling(), x)(x)
    np.testing.assert_allclose(found, expected, rtol=2 * np.finfo(float).eps)


def test_log1p_on_lanes_is_numpys():
    rng = np.random.default_rng(0)
    x = np.r_[np.exp(rng.uniform(-700, 700, 9999)), -np.exp(rng.uniform(-700, 0, 9999))]
    x = np.r_[x, rng.uniform(-1, 2, 9999), rng.normal(size=999) * 1e-16]
    x = np.r_[x, 0, -1, -2, np.inf, -np.inf, np.nan]
    with np.errstate(all="ignore"):
        expected = np.log1p(x)
    # The logarithm is within two roundings, and the correction and NumPy add one each.
    found = on_lanes(jnp.log1p, Unrolling(), x)(x)
    np.testing.assert_allclose(found, expected, rtol=4 * np.finfo(float).eps)


@pytest.mark.parametrize("count", [2, 100, 4096, 4097])
def test_the_order_of_arrivals_is_a_stable_sorts(count):
    rng = np.random.default_rng(count)
    whole = rng.integers(1, 50, count).astype(float)
    times = rng.choice(np.r_[whole, whole + rng.exponential(size=count), np.inf], count)
    np.testing.assert_array_equal(order_of(jnp.asarray(times)), np.argsort(times, stable=True))
    # A rounding error decides before which patient a response arrives, so it must not be lost.
    close = np.nextafter(whole, whole + rng.integers(-1, 2, count))
    assert (np.diff(np.ceil(close[order_of(jnp.asarray(close))])) >= 0).all()


@pytest.mark.parametrize("kind", ["hot", "lanes"])
def test_the_compiler_leaves_rare_work_inside_its_loop(kind):
    """Moved out of it, a look would run for every patient."""

    def rarely(needs, x):
        return jax.vmap(lambda need, x: only_if(need, lambda old: old + jnp.sin(x), x))(needs, x)

    text = jitted(rarely, kind).compile(np.zeros(8, bool), np.ones(8)).func.as_text()
    assert "sin" in text
    assert "/sin" not in text.partition("ENTRY")[2]


def test_the_inverse_error_function_on_lanes_is_scipys():
    rng = np.random.default_rng(0)
    near_one = 1 - np.exp(rng.uniform(-36, 0, 9999))
    x = np.r_[rng.uniform(-1, 1, 9999), near_one, -near_one, np.exp(rng.uniform(-600, 0, 999))]
    x = np.r_[x, 0, 0.85, 1, -1, 2, -np.inf, np.nan]
    found = on_lanes(lax.erf_inv, Unrolling(), x)(x)
    # Wichura gives 1e-16, and each side adds a few roundings.
    np.testing.assert_allclose(found, scipy.special.erfinv(x), rtol=8 * np.finfo(float).eps)


def smooth_sums(x):
    variance = jnp.einsum("ij,i->j", 1 / x, np.arange(len(x), dtype=float))
    return variance.prod() * jax.nn.softplus(x.T).mean() + jnp.linalg.norm(x.max(1) - x[:, 0] / 2)


def test_a_function_of_sums_is_split_whole():
    x = TABLES.reshape(15, 2)
    sums = as_sums(smooth_sums, x)
    assert sums.size == 4
    np.testing.assert_allclose(sums.outer(sums.inner(x[::-1])), smooth_sums(x[::-1]), rtol=1e-14)


@pytest.mark.parametrize(
    "mixed",
    [
        lambda x: x * x[::-1],
        lambda x: x.cumsum(0) ** 2,
        lambda x: x * jnp.roll(x, 1, 0),
        lambda x: x * x.reshape(2, -1).T,
        lambda x: x * lax.pad(x, 0.0, [(1, -1, 0), (0, 0, 0)]),
        lambda x: x * x[np.arange(15) % 7],
        lambda x: (x - x.mean()) ** 2,
        lambda x: x @ x.T,
        lambda x: x.prod(0),
        lambda x: x * x[0],
        jax.custom_jvp(lambda x: x * x[::-1]),
    ],
)
def test_rows_that_meet_outside_a_sum_are_not_split(mixed):
    if isinstance(mixed, jax.custom_jvp):
        mixed.defjvps(None)
    assert as_sums(lambda x: mixed(x).sum(), TABLES.reshape(15, 2)) is None


STEPS = [
    jnp.transpose,
    jnp.sin,
    lambda x: x * x.T,
    lambda x: x * x.sum(0),
    lambda x: x * x.sum(1),
    lambda x: x * x.prod(1, keepdims=True),
    lambda x: x * x.max(0, keepdims=True),
    lambda x: x * x[:, ::-1],
    lambda x: x * x[::-1],
    lambda x: x * x[:, 1],
    lambda x: x * x[1, :, None],
    lambda x: x.cumsum(0),
    lambda x: x.cumsum(1),
    lambda x: x @ np.tri(3),
    lambda x: np.tri(3) @ x,
    lambda x: x @ x,
    lambda x: jnp.einsum("ij,ik->ik", x, x),
    lambda x: jnp.einsum("ij,kj->kj", x, x),
    lambda x: jnp.stack([x, x**2, x**3], 1).prod(2),
    lambda x: jnp.stack(jnp.unstack(x, axis=1)),
    lambda x: jnp.roll(x, 1, 1) * x,
    lambda x: x * x.reshape(3, 1, 3).transpose(2, 1, 0).reshape(3, 3),
    lambda x: jnp.pad(x, ((0, 0), (1, 0)))[:, :3],
    jax.nn.softplus,
]


@pytest.mark.long
def test_a_square_table_is_split_only_along_its_rows():
    rng, split = np.random.default_rng(0), 0
    x, y = rng.uniform(0.5, 1, (2, 3, 3))
    for first, second in rng.choice(STEPS, (150, 2)):

        def function(x, first=first, second=second):
            return jnp.exp(second(first(x)) / 99).sum() ** 2

        if (sums := as_sums(function, x)) is not None:
            split += 1
            np.testing.assert_allclose(sums.outer(sums.inner(x)), function(x), rtol=1e-13)
            # Two tables that trade a row keep their total, if it is a sum over rows.
            for row in np.eye(3, dtype=bool)[:2, :, None]:
                traded = sums.inner(np.where(row, x, y)) + sums.inner(np.where(row, y, x))
                np.testing.assert_allclose(traded, sums.inner(x) + sums.inner(y), rtol=1e-13)
    assert 40 < split < 110


def test_hoisting_leaves_only_what_depends_on_the_argument():
    scale = jnp.array([1.0, 4.0])
    rest, constants = hoist(lambda x: (x * jnp.sqrt(scale)).sum(), scale)
    assert rest(jnp.array([3.0, 5.0]), constants) == 13
    assert "sqrt" not in str(jax.make_jaxpr(rest)(scale, constants))


def test_a_users_max_keeps_its_derivative_when_compiled(x64):
    # XLA rounds the quotient differently in two kernels here, and JAX's own rule then gives 0.
    def formula(params):
        scaled = -params.mean / jnp.sqrt(2 * params.variance.mean(axis=1, keepdims=True))
        lead = params.prevalence[:, None] * (scaled - scaled.min(axis=1, keepdims=True))
        return jnp.ones((2, 2)).at[:, 0].set(jnp.maximum(lead.max(axis=1).sum(), 0.1))

    params = jc.Scenario([[3, 4], [5, 3.5]], [[1, 2], [1.5, 1]], prevalence=[0.4, 0.6]).params

    def share(mean):
        return jc.targets.closed_form(formula)(params.replace(mean=mean))[0, 0]

    expected = central_difference(share, params.mean)
    np.testing.assert_allclose(jax.jit(jax.grad(share))(params.mean), expected, atol=1e-8)
