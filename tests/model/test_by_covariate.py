"""Prevalences and shifts, given for each covariate."""

import numpy as np
import pytest

import jaxcara as jc

COVARIATES = {"sex": ["f", "m"], "dose": [10, 20, 30], "site": ["a", "b"]}


def test_they_are_crossed_last_covariate_fastest():
    params = jc.Scenario(
        {"new": 1, "old": 0},
        covariates=COVARIATES,
        prevalence={"dose": [0.5, 0.3, 0.2], "sex": {"M": 0.6, "f": 0.4}},
        shift={"sex": [0, 10], "dose": {30: 100}, "site": {"new": {"b": 0.5}, "old": 0}},
    ).params
    for stratum, (sex, dose, site) in enumerate(np.ndindex(2, 3, 2)):
        share, base = [0.4, 0.6][sex] * [0.5, 0.3, 0.2][dose] / 2, 10 * sex + 100 * (dose == 2)
        assert params.prevalence[stratum] == pytest.approx(share)
        assert list(params.mean[stratum]) == [base + 1 + site / 2, base]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prevalence": {"sx": [0.5, 0.5]}}, "Did you mean 'sex'"),
        ({"prevalence": {"sex": {"f": 0.4}}}, "prevalence of 'sex' must sum to 1, not 0.4"),
        ({"shift": {"dose": [0, 0.1]}}, "needs 3 numbers, one for each level"),
        ({"shift": {"dose": {25: 0.1}}}, "unknown level in shift of 'dose' '25'"),
        ({"shift": {"sex": {"m": 0.1, "M": 0.2}}}, "names a level twice"),
        ({"shift": {"sex": {"nwe": [0, 0.1]}}}, "Did you mean 'new'"),
        ({"shift": {"sex": [0, 0.6]}}, "after the shift, mean .* not 1.1"),
        ({"shift": 0.1}, "a number for each level"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Scenario({"new": 0.5, "old": 0.4}, response="binary", covariates=COVARIATES, **settings)
