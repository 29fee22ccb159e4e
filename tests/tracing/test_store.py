"""A stored program spares the tracing, and is never taken for another."""

import functools
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxcara as jc
from jaxcara.targets.planning import _solve
from jaxcara.tracing import store

PARAMS = jc.Scenario([[1, 0]], sd=[[3, 1]]).params
NEYMAN = jc.targets.neyman()


@pytest.fixture
def solve(tmp_path, x64):
    """Each call is as a new process's. It gives the first share, and whether it had to trace."""

    def call(target=NEYMAN, params=PARAMS):
        traces = []

        def counted(*arguments):
            traces.append(True)
            return _solve(*arguments)

        solution = jax.jit(store.stored(_solve, counted))(target, params)
        return pytest.approx(float(solution.allocation[0, 0]), rel=1e-6), bool(traces)

    store.store_programs_in(tmp_path)
    yield call
    store.store_programs_in(None)


def test_other_numbers_need_no_trace_and_other_structures_do(solve):
    assert solve() == (0.75, True)
    assert solve(params=jc.Scenario([[5, 0]], sd=[[1, 4]]).params) == (0.2, False)
    assert solve(jc.targets.balanced()) == (0.5, True)
    assert solve(params=jc.Scenario([[1, 0, 0]], sd=[[2, 1, 1]]).params)[1]
    # Only what is static tells these two apart.
    tilted = jc.targets.bandyopadhyay_biswas(1)
    assert solve(tilted) == (0.8413447, True)
    assert solve(tilted, jc.Scenario([[1, 0]], better="lower").params) == (0.1586553, True)


def test_another_precision_or_edition_is_traced_anew(solve, monkeypatch):
    solve()
    with jax.enable_x64(False):
        assert solve() == (0.75, True)
    monkeypatch.setattr(store, "edition", lambda: ("another",))
    assert solve() == (0.75, True)


def test_the_edition_follows_every_source_file(tmp_path, monkeypatch):
    (tmp_path / "part").mkdir()
    monkeypatch.setattr(store, "__file__", str(tmp_path / "tracing/store.py"))
    editions = set()
    for text in "a = 1", "a = 2":
        (tmp_path / "part/file.py").write_text(text)
        editions.add(store.edition.__wrapped__())
    assert len(editions) == 2


POWER = [1]


def powered(params):
    return jnp.sqrt(params.variance) ** POWER[0]


class Powered(jc.targets.Target):
    def solve(self, params, start=None):
        return jc.targets.closed_form(lambda params: powered(params)).solve(params)


@functools.wraps(jc.criteria.d_optimality)
def disguised(params):
    return powered(params)


@pytest.mark.parametrize(
    "target",
    [Powered(), *map(jc.targets.closed_form, [powered, jax.tree_util.Partial(powered), disguised])],
)
def test_a_users_code_is_never_stored(target, solve, tmp_path):
    for POWER[0], share in (1, 0.75), (2, 0.9):
        assert solve(target) == (share, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", [lambda b: b[:40], lambda b: b[:99] + b"x" * 9 + b[108:]])
def test_a_damaged_entry_is_written_anew(damage, solve, tmp_path):
    solve()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [solve(), solve()] == [(0.75, True), (0.75, False)]


def test_a_folder_that_is_gone_costs_only_time(solve, tmp_path):
    tmp_path.rmdir()
    assert [solve(), solve()] == [(0.75, True)] * 2


def test_an_error_in_tracing_is_raised_as_it_is(solve):
    with pytest.raises(jc.InputError, match="has only one stratum"):
        solve(jc.targets.compound("As", 0.5))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_nothing_that_others_can_write_is_unpickled(solve, tmp_path, monkeypatch):
    solve()
    (entry,) = tmp_path.iterdir()
    loaded, loads = [], store.pickle.loads
    monkeypatch.setattr(store.pickle, "loads", lambda data: loaded.append(data) or loads(data))
    entry.chmod(0o666)
    assert (solve(), len(loaded)) == ((0.75, True), 0)
    assert (solve(), len(loaded)) == ((0.75, False), 1)
    tmp_path.chmod(0o777)
    store.store_programs_in(tmp_path)
    assert (solve(), len(loaded)) == ((0.75, True), 1)
