"""The familiar families as bare log-likelihoods, and the check on a user's model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from efficacy_toxicity import EfficacyToxicity
from jax.scipy.special import gammaln, ndtri
from settings import Z

import jaxcara as jc
from jaxcara.likelihoods import Likelihood, Parameter


class BareBinary(Likelihood):
    name, categories = "bare-binary", ("no", "yes")

    def parameters(self, trial):
        return {"mean": Parameter(np.full((trial.strata, trial.arms), 0.5), low=0, high=1)}

    def log_likelihood(self, theta, y, x):
        rate = theta["mean"][x.stratum, x.arm]
        return jnp.log(jnp.where(y == 1, rate, 1 - rate))


class BareNormal(Likelihood):
    name = "bare-normal"

    def parameters(self, trial):
        zeros = np.zeros((trial.strata, trial.arms))
        return {"mean": zeros, "sd": Parameter(zeros + 1, low=0, role="dispersion")}

    def log_likelihood(self, theta, y, x):
        mean, sd = (theta[name][x.stratum, x.arm] for name in ("mean", "sd"))
        return -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd)

    def draw(self, theta, level, x):
        return theta["mean"][x.stratum, x.arm] + theta["sd"][x.stratum, x.arm] * ndtri(level)


class BareExponential(Likelihood):
    name = "bare-exponential"

    def parameters(self, trial):
        return {"mean": Parameter(np.ones((trial.strata, trial.arms)), low=0)}

    def log_likelihood(self, theta, y, x):
        mean = theta["mean"][x.stratum, x.arm]
        return -y / mean - jnp.log(mean)

    def draw(self, theta, level, x):
        return -theta["mean"][x.stratum, x.arm] * jnp.log1p(-level)


class BarePoisson(BareExponential):
    name, is_count = "bare-poisson", True

    def log_likelihood(self, theta, y, x):
        mean = theta["mean"][x.stratum, x.arm]
        return y * jnp.log(mean) - mean - gammaln(y + 1)

    def draw(self, theta, level, x):
        masses = jnp.exp(self.log_likelihood(theta, jnp.arange(60.0), x))
        return (jnp.cumsum(masses) < level).sum()


FAMILIES = {
    "binary": (BareBinary(), {"mean": [[0.7, 0.4], [0.15, 0.3]]}),
    "normal": (BareNormal(), {"mean": [[101, 100], [3, 5]], "sd": [[2, 1], [1, 3]]}),
    "exponential": (BareExponential(), {"mean": [[5, 2], [30, 40]]}),
    "poisson": (BarePoisson(), {"mean": [[5, 2], [0.3, 0.5]]}),
}
STRATA = {"covariates": {"stage": ["early", "late"]}, "prevalence": [0.7, 0.3]}


def both(family):
    model, numbers = FAMILIES[family]
    usual = jc.Scenario(**numbers, response=family, **STRATA)
    return usual, jc.Scenario.from_likelihood(model, numbers, **STRATA)


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_a_bare_log_likelihood_gives_the_familys_targets_and_size(family):
    usual, bare = both(family)
    np.testing.assert_allclose(bare.params.variance, usual.params.variance, 1e-7)
    compound = jc.targets.compound("D", jc.weights.ChiSquare(1))
    for target in compound, jc.targets.most_precise("A"):
        found, wanted = (jc.solve(target, each).allocation for each in (bare, usual))
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    test = jc.analyses.Wald(large_sample=True, adjust=[])
    model, numbers = FAMILIES[family]
    first = {name: np.array(table)[:1] for name, table in numbers.items()}
    size = jc.sample_size(
        jc.targets.fixed([2, 1]), jc.Scenario(**first, response=family), analysis=test
    )
    own = jc.Scenario.from_likelihood(model, first)
    assert (
        jc.sample_size(jc.targets.fixed([2, 1]), own, analysis=jc.analyses.MaximumLikelihood())
        == size
    )


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_a_bare_log_likelihood_gives_the_familys_variance_of_the_shares(family):
    design = jc.procedures.BiasedCoin(jc.targets.neyman())
    wanted, found = (jc.asymptotics(design, each) for each in both(family))
    np.testing.assert_allclose(found.variance, wanted.variance, 1e-5)
    np.testing.assert_allclose(found.lower_bound, wanted.lower_bound, 1e-5)


@pytest.mark.long
def test_a_bare_model_runs_the_same_trial_as_the_familys_unsmoothed_coin():
    design = jc.procedures.BiasedCoin(jc.targets.neyman(), burn_in=3)
    usual, bare = (jc.simulate_patients(design, each, patients=120) for each in both("exponential"))
    np.testing.assert_allclose(bare.iloc[:, 2:], usual.iloc[:, 2:], atol=1e-5)


class WrongScale(BareNormal):
    def draw(self, theta, level, x):
        return theta["mean"][x.stratum, x.arm] + theta["sd"][x.stratum, x.arm] ** 2 * ndtri(level)


class RateForMean(BareExponential):
    def draw(self, theta, level, x):
        return -jnp.log1p(-level) / theta["mean"][x.stratum, x.arm]


class SwappedOutcomes(BareBinary):
    def draw(self, theta, level, x):
        return level > theta["mean"][x.stratum, x.arm]


class NotNormalized(BareBinary):
    def log_likelihood(self, theta, y, x):
        return y * theta["mean"][x.stratum, x.arm]


class OneTooMany(BarePoisson):
    def draw(self, theta, level, x):
        return super().draw(theta, level, x) + 1


class WithNumPy(BareExponential):
    def log_likelihood(self, theta, y, x):
        return np.log(theta["mean"][0, 0])


@pytest.mark.parametrize(
    ("model", "family", "cause"),
    [
        (WrongScale(), "normal", "slope in sd"),
        (RateForMean(), "exponential", "slope in mean.* and not 0"),
        (SwappedOutcomes(), "binary", "draw gives '(no|yes)' with the probability"),
        (NotNormalized(), "binary", "sum to"),
        (OneTooMany(), "poisson", "draw gives the count"),
        (WithNumPy(), "exponential", "cannot be traced"),
    ],
)
def test_a_sampler_that_disagrees_with_its_likelihood_is_refused(model, family, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.Scenario.from_likelihood(model, FAMILIES[family][1], **STRATA)


@pytest.mark.parametrize(
    ("parameters", "settings", "cause"),
    [
        ({"means": 0.5}, {}, "unknown name 'means'"),
        ({}, {}, "no value for 'mean'"),
        ({"mean": 1.5}, {}, "below 1"),
        ({"mean": [0.5, 0.5, 0.5]}, {}, r"shape \(1, 2\)"),
        ({"mean": 0.5}, {"drift": 0.1}, "does not add x.offset"),
        ({"mean": 0.5}, {"sd": 1}, "sd does not apply"),
    ],
)
def test_wrong_parameters_are_refused_by_name(parameters, settings, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.Scenario.from_likelihood(BareBinary(), parameters, **settings)


def test_two_endpoints_have_the_mean_utility_and_a_null_that_keeps_its_level():
    truth = {"efficacy": [0.6, -0.6], "toxicity": [-0.2, -1.8], "association": 0.5}
    scenario = jc.Scenario.from_likelihood(EfficacyToxicity(), truth)
    chances = np.array(jax.nn.softmax(np.array([[0, 0.6, -0.2, 0.9], [0, -0.6, -1.8, -1.9]])))
    np.testing.assert_allclose(scenario.params.mean[0], chances @ [0.4, 1, 0, 0.6], 1e-6)
    null = scenario.with_truth(scenario.truth.null())
    for each in scenario, null:
        result = jc.simulate(jc.procedures.Complete(), each, patients=400, trials=4000)
        assert abs(result["bias"].mean) < Z * result["bias"].error
        assert abs(result["coverage"].mean - 0.95) < Z * result["coverage"].error
    assert result.is_null
    with pytest.raises(jc.InputError, match=r"does not add x\.offset"):
        jc.Prior(scenario, sd=0.1)
