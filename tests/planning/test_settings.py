"""A design's numbers: their declared ranges, and the steps that a gradient takes in them."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from settings import Z

import jaxcara as jc
from jaxcara.monitors import Posterior, Spending
from jaxcara.procedures import BiasedCoin, Choice, Complete, Efron, Procedure, Thompson
from jaxcara.search.gradient import _neighbours
from jaxcara.search.settings import settings_to_move, settings_to_search, with_values

RATES = jc.Scenario([[0.8, 0.3]], response="binary")
OUR_NAMES = (
    *("weight", "efficiency", "ethics", "s", "threshold", "tempering", "superiority", "alpha"),
    *("burn_in", "cohort", "scale", "df", "ratio", "initial", "smoothing", "floor", "p", "size"),
    *("looks", "prior", "patients", "value", "target", "solver"),
)


def with_field(name, annotation=float):
    """A procedure that gives the first arm the odds in this field."""

    def choose(self, state, data, stratum):
        odds = getattr(self, name)
        return Choice(jnp.array([odds, 1.0]) / (odds + 1), state)

    return type("Odds", (Procedure,), {"__annotations__": {name: annotation}, "choose": choose})


@pytest.mark.parametrize("name", OUR_NAMES)
def test_a_users_field_takes_nothing_from_its_name(name):
    design = with_field(name)(3.5)
    (found,) = settings_to_move(design, None, 2)
    assert (found.name, found.low, found.high, found.is_whole) == (name, -np.inf, np.inf, False)
    assert getattr(with_values(design, [found], [2.5]), name) == 2.5
    with pytest.raises(jc.InputError, match=f"give bounds for '{name}'"):
        settings_to_search(design, None, None, 2)


def test_the_slope_in_a_field_called_weight():
    found = jc.gradient(
        with_field("weight")(3.0), RATES, patients=40, exact=False, differences=True
    )
    slope = found["failures"]["weight"]
    assert found.steps["weight"] == pytest.approx((2.7, 3.3))
    assert abs(slope.value - 40 * (0.2 - 0.7) / (3.7 * 4.3)) < Z * slope.error < 0.1


@pytest.mark.parametrize(
    "annotation",
    [
        Annotated[float, jc.Range(1, 4)],
        Annotated[float, jc.Range(1, 4)] | None,
        "Annotated[float, jc.Range(1, 4)]",
    ],
)
def test_a_declared_range_bounds_a_search_and_a_difference(annotation):
    kind = with_field("odds", annotation)
    kind.__module__ = __name__
    (searched,) = settings_to_search(kind(4.0), None, None, 2)
    assert (searched.low, searched.high) == (1, 4)
    assert _neighbours(settings_to_move(kind(4.0), None, 2)[0], 0.4) == (3.6, 4)
    with pytest.raises(jc.InputError, match="at most 4"):
        settings_to_search(kind(2.0), "odds", [1, 5], 2)
    with pytest.raises(jc.InputError, match="at most 4"):
        settings_to_move(kind(5.0), None, 2)


def test_a_bound_keyword_has_the_range_of_its_argument():
    def formula(params, scale: Annotated[float, jc.Range(0, 1, "()")], weight):
        return jnp.array([[scale, 1 - scale]])

    design = BiasedCoin(jc.targets.closed_form(jax.tree_util.Partial(formula, scale=0.5, weight=2)))
    scale, weight = settings_to_move(design, ["scale", "weight"], 2)
    assert (scale.low, scale.high, weight.low, weight.high) == (0.25, 0.75, -np.inf, np.inf)


@pytest.mark.parametrize(
    ("design", "name", "ends"),
    [
        (BiasedCoin(jc.targets.compound("D", 0.5)), None, (0, 0.9999)),
        (BiasedCoin(jc.targets.bandyopadhyay_biswas(2)), None, (0.002, 2000)),
        (BiasedCoin(jc.targets.neyman(), floor=0.1), "floor", (0, 0.25)),
        (Efron(0.7), "p", (0.25, 1)),
        (Thompson(0.5), None, (0, 2)),
        (Complete(monitoring=Posterior(2, 0.99)), "superiority", (0.9, 0.9999)),
        (Complete(monitoring=Spending(2, futility=0)), "futility", (-1.5, 1.5)),
    ],
)
def test_our_own_settings_need_no_bounds(design, name, ends):
    (found,) = settings_to_search(design, name, None, 4)
    assert (found.low, found.high) == ends


def test_a_setting_cannot_have_two_pairs_of_bounds():
    bounds = {"ratio": [1, 2], "ratio[0]": [1, 3]}
    with pytest.raises(jc.InputError, match="two pairs"):
        settings_to_search(Complete([1, 1]), list(bounds), bounds, 2)


class Tilted(Procedure):
    """The first arm has the chance 1/2 + tilt / 4, so the mean response has a slope of 1/8."""

    tilt: float

    def choose(self, state, data, stratum):
        return Choice(0.5 + jnp.array([1, -1]) * self.tilt / 4, state)


@pytest.mark.parametrize("tilt", [1e-7, -1e-4, 0.0])
def test_a_value_near_zero_gets_a_step_that_changes_trials(tilt):
    found = jc.gradient(Tilted(tilt), RATES, patients=40, exact=False)
    slope = found["mean_response"]["tilt"]
    assert abs(slope.value - 1 / 8) < Z * slope.error < 1 / 32


def test_a_difference_that_changes_no_trial_has_an_error_and_a_warning():
    options = {"patients": 40, "exact": False, "setting": "tilt", "bounds": [0, 1e-9]}
    options["differences"] = True
    with pytest.warns(jc.JaxcaraWarning, match="No trial changed as tilt"):
        found = jc.gradient(Tilted(5e-10), RATES, **options)
    slope = found["mean_response"]["tilt"]
    assert slope.value == 0
    assert slope.error > 1 / 8
