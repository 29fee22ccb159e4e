"""Exact derivatives in many settings, against closed forms and differences of exact results."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara.procedures import Choice, Learned, Procedure
from jaxcara.search import exact_gradient

RATES = jc.Scenario([[0.8, 0.3]], response="binary")


class Schedule(Procedure):
    """Each patient has a fixed chance of the first arm."""

    chances: np.ndarray

    def choose(self, state, data, stratum):
        first = jnp.asarray(self.chances)[data.assigned.sum().astype(int)]
        return Choice(jnp.stack([first, 1 - first]), state)


@pytest.fixture(autouse=True)
def _without_forward_mode(monkeypatch):
    monkeypatch.setattr(
        exact_gradient, "exact_outcomes", _only_with_history(exact_gradient.exact_outcomes)
    )


def _only_with_history(recursion):
    return lambda spec, keeps_history: recursion(spec, keeps_history=keeps_history)


def test_each_patients_chance_has_its_closed_form():
    chances = np.linspace(0.1, 0.9, 12)
    found = jc.gradient(Schedule(chances), RATES, patients=12)
    for i, chance in enumerate(chances):
        assert found["failures"][f"chances[{i}]"].value == pytest.approx(-0.5)
        assert found["predictability"][f"chances[{i}]"].value == pytest.approx(
            np.sign(chance - 0.5) / 12
        )
    assert set(found.methods.values()) == {"exact"}


@pytest.mark.filterwarnings("ignore:The test statistic is undefined", "ignore:The metric")
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("burn_in", "scenario"),
    [(0, RATES), (2, jc.Scenario([[0.05, 0.2]], response="binary", better="lower"))],
)
def test_every_measure_agrees_with_a_small_difference(burn_in, scenario):
    rng = np.random.default_rng(1)
    weights, along = rng.normal(size=(2, 3, 6))
    options = {
        "patients": 14,
        "metrics": {"won": lambda trial, truth: jnp.where(trial.rejects, trial.effect, jnp.nan)},
    }
    found = jc.gradient(Learned(weights, burn_in=burn_in), scenario, setting="weights", **options)
    low, high = (
        jc.simulate(
            Learned(weights + step * along, burn_in=burn_in), scenario, exact=True, **options
        )
        for step in (-1e-5, 1e-5)
    )
    for name, slopes in found.slopes.items():
        total = np.tensordot(along.ravel(), [each.value for each in slopes.values()], 1)
        np.testing.assert_allclose(
            total, (high[name].mean - low[name].mean) / 2e-5, 1e-5, 1e-6, err_msg=name
        )


@pytest.mark.long
def test_a_jump_is_reported():
    class Steps(Schedule):
        def choose(self, state, data, stratum):
            first = jnp.round(20 * super().choose(state, data, stratum).probabilities[0]) / 20
            return Choice(jnp.stack([first, 1 - first]), state)

    with pytest.warns(jc.JaxcaraWarning, match="jump or bend sharply in chances"):
        jc.gradient(Steps(np.full(8, 0.52)), RATES, patients=8)
