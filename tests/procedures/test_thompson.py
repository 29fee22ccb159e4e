"""The probability of being best, against SciPy's quadrature, and the rule that follows it."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcara as jc
from jaxcara.model.posterior import posterior, probability_best
from jaxcara.procedures import BiasedCoin, Thompson


def by_scipy(laws, direction=1):
    """The mean, over an arm's own quantiles, of the chance that every other arm is worse."""
    levels = stats.norm.cdf(np.linspace(-6, 6, 1201))
    found = []
    for law in laws:
        # The others' quantiles are among the places too, where a narrow one steps.
        places = np.unique(np.concatenate([law.cdf(other.ppf(levels)) for other in laws]))
        x = law.ppf(places := places.clip(1e-10, 1 - 1e-10))
        worse = [o.cdf(x) if direction > 0 else o.sf(x) for o in laws if o is not law]
        found.append(integrate.trapezoid(np.prod(worse, axis=0), places))
    return np.array(found)


def law_of(kind, n, average, squares, prior):
    if kind == "binary":
        return stats.beta(prior[0] + n * average, prior[1] + n * (1 - average))
    if kind == "poisson":
        return stats.gamma(prior[0] + n * average, scale=1 / (prior[1] + n))
    if kind == "exponential":
        return stats.invgamma(prior[0] + n, scale=prior[1] + n * average)
    mean, sd, weight = prior
    size, freedom = n + weight, n + weight if weight else n - 1
    total = squares + weight * sd**2 + weight * n / size * (average - mean) ** 2
    return stats.t(freedom, (n * average + weight * mean) / size, (total / freedom / size) ** 0.5)


@pytest.mark.parametrize(
    ("kind", "prior"),
    [
        ("binary", [1, 1]),
        ("binary", [0.3, 0.5]),
        ("poisson", [0.3, 0]),
        ("exponential", [0, 0]),
        ("normal", [0, 0, 0]),
        ("normal", [1, 2, 0.5]),
    ],
)
@pytest.mark.parametrize(("arms", "direction"), [(2, 1), (4, -1)])
@pytest.mark.long_after_first
def test_the_probability_of_being_best(x64, kind, prior, arms, direction):
    rng = np.random.default_rng(0)
    ours = jax.jit(
        lambda *data: probability_best(posterior(kind, *data, np.array(prior)), direction)
    )
    for _ in range(15):
        n, rate = rng.choice([3.0, 5, 40, 5000], arms), rng.choice([0.001, 0.3])
        average = {
            "binary": rng.binomial(n.astype(int), rate) / n,
            "poisson": rng.poisson(n * rate) / n,
        }.get(kind, rng.gamma(n) / n)
        squares = rng.chisquare(n - 1)
        laws = [law_of(kind, *own, prior) for own in zip(n, average, squares, strict=True)]
        np.testing.assert_allclose(ours(n, average, squares), by_scipy(laws, direction), atol=1e-4)


TRIAL = jc.Scenario(0.5, response="binary", arms=[*"abc"], covariates={"sex": [*"fm"]})
TABLE = pd.DataFrame({"sex": [*"ffffmm"], "arm": [*"aabcab"], "response": [1, 1, 0, 1, 0, 1]})
WOMEN = [stats.beta(3, 1), stats.beta(1, 2), stats.beta(2, 1)]


def shares(laws, power=1):
    return (chances := by_scipy(laws) ** power) / chances.sum()


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (Thompson("thall-wathen").for_size(12), lambda: shares(WOMEN, 0.25)),
        (Thompson(by="trial"), lambda: shares([stats.beta(3, 2), stats.beta(2, 2), WOMEN[2]])),
        (Thompson(reference_share=0.4), lambda: [0.6 * 0.9, 0.6 * 0.1, 0.4]),
        (Thompson(reference_share=0.4, floor=0.2), lambda: [0.4, 0.2, 0.4]),
        (
            BiasedCoin(jc.targets.probability_best(0.5), jc.rules.Plain(), burn_in=0),
            lambda: shares([stats.beta(2.5, 0.5), stats.beta(0.5, 1.5), stats.beta(1.5, 0.5)], 0.5),
        ),
    ],
)
def test_the_next_patients_probabilities(design, expected):
    found = jc.next_patient(design, jc.read_patients(TABLE, TRIAL), {"sex": "f"})
    np.testing.assert_allclose(found.probabilities, expected(), atol=1e-4)


@pytest.mark.parametrize("response", ["binary", "normal", "poisson", "exponential"])
def test_it_conforms(response):
    scenario = jc.Scenario([[0.5, 0.5]] * 2, response=response, better="lower")
    jc.check_procedure(Thompson("thall-wathen", by="trial"), scenario)


@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
@pytest.mark.filterwarnings("ignore:The .* test leaves out")
def test_two_patients_exactly():
    """The second patient stays with a success, and leaves a failure, two times in three."""
    found = jc.simulate(
        Thompson(), jc.Scenario([[0.9, 0.2]], response="binary"), patients=2, exact=True
    )
    second = (0.9 * 2 / 3 + 0.1 / 3 + 0.2 / 3 + 0.8 * 2 / 3) / 2
    assert found["patients"].mean[0, 0] == pytest.approx(0.5 + second, abs=1e-4)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (Thompson(prior=[1, 1, 1]), r"prior is \[ones, zeros\]"),
        (Thompson(prior=[0.01, 1]), "at least 0.3"),
        (Thompson(reference_share=0.8, floor=0.2), "no room"),
        (Thompson("thall-wathen"), "needs the trial's size"),
    ],
)
def test_refusals(design, message):
    with pytest.raises(jc.InputError, match=message):
        jc.next_patient(design, jc.read_patients(TABLE, TRIAL), {"sex": "f"})
