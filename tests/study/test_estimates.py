"""An earlier trial's estimates invent no effect, and its size has the power that it claims."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from settings import Z

import jaxcara as jc
from jaxcara.tables import additive, size

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*filled up to 5"),
    pytest.mark.filterwarnings("ignore:.*has no patient, and counts as half"),
    pytest.mark.filterwarnings("ignore:.*all responses are the same"),
    pytest.mark.filterwarnings("ignore:.*a design's level may differ"),
]


def table_of(cells):
    """`cells` has each stratum's responses on each arm. A negative time is censored."""
    rows = [
        (stratum, arm, y)
        for stratum, own in enumerate(cells)
        for arm, responses in zip("ab", own, strict=True)
        for y in responses
    ]
    return pd.DataFrame(rows, columns=["stage", "arm", "y"])


def earlier(cells, family, **options):
    table = table_of(cells)
    if family == "survival":
        table = table.assign(y=abs(table.y), event=table.y > 0)
    options |= {"covariates": ["stage"], "family": family}
    return jc.read_earlier_trial(table, arm="arm", response="y", **options)


@pytest.mark.usefixtures("unchecked_size")
@pytest.mark.parametrize(
    ("family", "link", "effect", "cells"),
    [
        ("normal", np.array, 0, [([9, 11] * 5, [8, 12] * 5), ([100], [98, 102] * 2)]),
        ("normal", np.array, 3, [([3, 5] * 9, [0, 2] * 3), ([53], [49, 51]), ([], [-20])]),
        ("binary", special.logit, 0, [([1, 0, 0, 0] * 9, [1, 0, 0, 0] * 3), ([], [1, 1, 0])]),
        (
            "binary",
            special.logit,
            np.log(3),
            [([1, 0] * 6, [1, 0, 0, 0] * 4), ([1, 1, 1, 0], [1, 0])],
        ),
        (
            "binary",
            special.logit,
            0,
            [([1, 0] * 6, [1, 0] * 4), ([0], [0] * 30), ([1] * 9, [1, 1])],
        ),
        ("poisson", np.log, np.log(2), [([1, 3] * 6, [0, 2] * 4), ([40], [19, 21]), ([6], [])]),
        ("poisson", np.log, 0, [([1, 3] * 6, [1, 3] * 4), ([0] * 20, [0, 0])]),
        ("exponential", np.log, np.log(2), [([1, 3] * 6, [1] * 5), ([400], [100, 300])]),
        ("survival", np.log, np.log(2), [([1, -3] * 6, [2] * 7), ([100, -300], [200]), ([], [9])]),
    ],
)
def test_a_filled_cell_has_the_effect_of_the_others(family, link, effect, cells):
    mean = earlier(cells, family, cuts={"stage": [1, 2, 3]}).scenario.params.mean
    np.testing.assert_allclose(link(mean[:, 0]) - link(mean[:, 1]), effect, atol=1e-8)


@pytest.mark.usefixtures("unchecked_size")
def test_a_small_cell_keeps_its_own_patients():
    cells = [([4, 6] * 5, [0, 2] * 5), ([20], [8, 12] * 2)]
    found = earlier(cells, "normal", cuts={"stage": [1, 2]})
    mean = found.scenario.params.mean
    # Least squares weights each stratum's difference by n1 n2 / (n1 + n2).
    effect = np.average([4, 10], weights=[5, 0.8])
    fitted = 12 + effect * np.array([0.8, -0.2])
    small = [(20 + 4 * fitted[0]) / 5, (40 + fitted[1]) / 5]
    np.testing.assert_allclose(mean[:2], [[5, 1], small])
    # The empty stratum has the mean level of all 25 patients.
    reference = (20 * (3 - effect / 2) + 5 * fitted[1]) / 25
    np.testing.assert_allclose(mean[2], [reference + effect, reference])
    np.testing.assert_allclose(found.null.params.mean[1], np.average(small, weights=[1, 4]))
    np.testing.assert_allclose(found.scenario.params.variance[1], [10 / 9, (10 + 16) / (9 + 3)])


@pytest.mark.usefixtures("unchecked_size")
@pytest.mark.filterwarnings("ignore:.*a share of half an event")
def test_half_a_response_never_reverses_the_arms():
    def means(cells, family):
        return earlier(cells, family).scenario.params.mean

    np.testing.assert_allclose(means([([0] * 10, [1] * 10)], "binary"), [[0.5 / 11, 10.5 / 11]])
    np.testing.assert_allclose(means([([-10] * 5, [2] * 5)], "survival"), [[100, 2]])
    for few in 2, 6:
        rare = [([0] * few, [1] + [0] * 49)]
        assert 0 < means(rare, "binary")[0, 0] <= 0.02
        assert 0.98 <= means([([1] * few, [0] + [1] * 49)], "binary")[0, 0] < 1
    assert np.diff(means([([-1, -1], [10] * 9)], "survival")) <= 0
    eventless = means([([1] * 5, [1] * 5), ([-100], [-10])], "survival")
    np.testing.assert_allclose(eventless, [[1, 1], [220, 220]])


@pytest.mark.parametrize("link", ["IDENTITY", "LOG", "LOGIT"])
def test_the_model_is_statsmodels_glm(link):
    rng = np.random.default_rng(0)
    patients = rng.integers(8, 30, (5, 3)).astype(float)
    total = rng.binomial(patients.astype(int), rng.uniform(0.2, 0.8, (5, 3))).astype(float)
    terms = np.c_[np.repeat(np.eye(5), 3, 0), np.tile(np.eye(3)[:, 1:], (5, 1))]
    family = {"IDENTITY": "Gaussian", "LOG": "Poisson", "LOGIT": "Binomial"}[link]
    model = sm.GLM(
        (total / patients).ravel(),
        terms,
        getattr(sm.families, family)(),
        var_weights=patients.ravel(),
    )
    found = additive.fitted_rates(total, patients, getattr(additive, link))[0]
    np.testing.assert_allclose(found.ravel(), model.fit().fittedvalues, 1e-6)


@pytest.mark.parametrize("link", [additive.LOG, additive.LOGIT], ids=["log", "logit"])
def test_sparse_tables_keep_their_margins_and_stay_finite(link):
    rng = np.random.default_rng(0)
    for _ in range(60):
        patients = rng.poisson(1.2, rng.integers([1, 2], [7, 5]))
        total = rng.binomial(patients, rng.uniform()).astype(float)
        rate, fitted = additive.fitted_rates(total, patients.astype(float), link)
        assert ((rate >= 0) & (rate <= min(link.highest, 1000))).all(), (patients, total)
        for axis in 0, 1:
            np.testing.assert_allclose((rate * patients).sum(axis), fitted.sum(axis), atol=1e-6)


@pytest.mark.usefixtures("unchecked_size")
def test_an_empty_cell_resamples_its_own_stratum():
    found = earlier([([9, 11] * 5, [9, 11] * 5), ([], [99, 101])], "normal")
    with pytest.warns(jc.JaxcaraWarning, match="draw from their whole stratum"):
        np.testing.assert_allclose(found.resampled().params.mean, [[10, 10], [100, 100]])


def test_the_size_grows_until_the_test_has_the_power(monkeypatch):
    def t_test_power(scenario, patients, trials):
        freedom, shift = patients - 2, 1.2 * (patients / 4) ** 0.5
        return stats.nct.sf(stats.t.isf(0.025, freedom), freedom, shift)

    monkeypatch.setattr(size, "simulated_power", t_test_power)
    scenario = jc.Scenario([[1.2, 0]])
    found, claim = size.suggested_size(scenario, 50, lambda n: (scenario, n), "size")
    # The normal formula gives 22, and the t test needs 24.
    assert (found, "a power of 0.80 in" in claim) == (24, True)
    none = jc.Scenario([[0, 0]])
    assert size.suggested_size(none, 50, lambda n: (none, n), "size")[0] == 50


SPREAD = stats.norm.ppf((np.arange(10) + 0.5) / 10)
LONG = pytest.mark.long


@pytest.mark.parametrize(
    ("family", "cells"),
    [
        ("normal", [(SPREAD + 1.35 + level, SPREAD + level) for level in range(4)]),
        pytest.param("binary", [([1, 1, 1, 0] * 3, [1, 0, 0, 0] * 3)] * 3, marks=LONG),
        pytest.param("poisson", [([2, 3, 4] * 3, [0, 1, 2] * 3)] * 4, marks=LONG),
        pytest.param("survival", [([3, 9, -12] * 4, [1, 4, 7] * 4)] * 2, marks=LONG),
    ],
)
@pytest.mark.filterwarnings("ignore:.*their strata lack an arm")
@pytest.mark.filterwarnings("ignore:.*strata had no patient in some trials")
@pytest.mark.filterwarnings("ignore:.*is below the score test")
@pytest.mark.filterwarnings("ignore:The interaction test.s type I error")
def test_the_study_has_the_power_that_it_claims(tmp_path, family, cells):
    (tmp_path / "s.toml").write_text(text := earlier(cells, family).study_text)
    study, claim = (
        jc.read_study(tmp_path / "s.toml"),
        float(re.search(r"power of (\S+) in", text)[1]),
    )
    design, scenario = study.designs["equal"], study.scenarios["estimated"]
    run = jc.simulate(design, scenario, patients=study.patients, trials=10_000, seed=1)
    # The claim is rounded down to a hundredth, and both runs have a Monte Carlo error.
    assert abs(run.power - claim - 0.005) < 0.005 + Z * (2 * 0.16 / 10_000) ** 0.5
    assert claim >= 0.8
