"""Designs, scenarios and studies that several tests share."""

from settings import TWO_BY_TWO

import jaxcara as jc
from jaxcara import procedures as p
from jaxcara import targets as t

EVERY = {
    "biased coin": p.BiasedCoin(
        jc.targets.compound("D", 0.5), jc.rules.Erade(), floor=0.1, cohort=4
    ),
    "logistic coin": p.BiasedCoin(jc.targets.rsihr(), estimator=jc.estimators.Regression()),
    "complete": p.Complete(),
    "blocks": p.PermutedBlock(6),
    "efron": p.Efron(),
    "minimization": p.PocockSimon(weights=[0.1, 0.2], imbalance="range"),
    "atkinson": p.Atkinson(),
    "feature balance": p.FeatureBalance(),
    "robust": p.Robust(burn_in=0),
    "robust on moments": p.Robust("none", "moments", burn_in=0),
    "modified atkinson": p.ModifiedAtkinson(),
    "urn": p.Urn(),
    "empirical urn": p.Urn(distribution="empirical", floor=0.2),
    "urn with a target": p.Urn(jc.targets.neyman()),
    "play the winner": p.PlayTheWinner(),
    "drop the loser": p.DropTheLoser(),
    "thompson": p.Thompson(0.5, cohort=4),
    "learned": p.Learned([[1, 0.5, -1, 0.3, 0.2, 1], [0, 1, 0, -1, 1, 0.5]], cohort=4, patients=60),
    "zhang-hu": p.ZhangHu(jc.targets.rsihr()),
}

RATES = {
    "mean": {"=new": [0.7, 0.5, 0.6, 0.3], "old": 0.4},
    "response": "binary",
    "covariates": TWO_BY_TWO,
}
AT_ONCE = jc.Scenario(**RATES)
LATE = jc.Scenario(**RATES, accrual=3, delay=2, delay_distribution="exponential", missing=0.1)

NORMAL = jc.Scenario(
    [[3, 4], [5, 3.5]], [[1, 2], [1.5, 1]], prevalence=[0.4, 0.6], better="lower", costs=[1, 3]
)
BINARY = jc.Scenario(
    [[0.7, 0.4], [0.3, 0.5]], prevalence=[0.4, 0.6], response="binary", costs=[0.2, 0.5]
)
THREE = jc.Scenario(
    [[3, 4, 6], [5, 3.5, 4]], [[1, 2, 1.5], [1.5, 1, 2]], better="lower", costs=[1, 3, 2]
)
ONE_ROW = jc.Scenario([[3, 4, 6]], [[1, 2, 1.5]], better="lower")
CASES = {
    "constrained": (t.constrained("D", 0.8), NORMAL),
    "constrained, three arms": (t.constrained("A", 0.9), ONE_ROW),
    "compound, three arms": (t.compound("D", 0.5), ONE_ROW),
    "probit": (t.bandyopadhyay_biswas(3), NORMAL),
    "loss": (t.compound_loss("A", jc.weights.Standardized(), floor=0.1), NORMAL),
    "loss by failures": (t.compound_loss("A", 0.6, ethics="failures"), BINARY),
    "block": (t.compound_block(jc.weights.Standardized()), NORMAL),
    "ratio": (t.compound_ratio("A", jc.weights.Quadratic()), BINARY),
    "cost": (t.cost(0.4), BINARY),
    "cost, three arms": (t.cost(0.4, comparisons="reference"), THREE),
    "robust variance": (t.robust_variance(), THREE),
    "robust mse": (
        t.robust_mse([[0.2, -0.1], [-0.1, 0.1]], "main-effects"),
        jc.Scenario(NORMAL.params.mean, [[1, 2]] * 2),
    ),
    "neyman, Poisson": (t.neyman(), jc.Scenario([[2, 6]], response="poisson")),
    "rsihr": (t.rsihr(), BINARY),
    "zhang-rosenberger": (t.zhang_rosenberger(), jc.Scenario([[2, 3]], response="exponential")),
    "winner": (t.play_the_winner(), BINARY),
    "fixed": (t.fixed([1, 2, 3]), THREE),
    "averaged": (
        t.averaged(
            t.compound("D", 0.5), [BINARY, BINARY.params.replace(mean=1 - BINARY.params.variance)]
        ),
        BINARY,
    ),
}

INFLATED = """\
[trial]
arms = ["<b>new</b>", "=1+1"]
response = "binary"
patients = 60
[covariates]
"$x$" = ["[red]", "$\\\\frac$"]
[scenarios."<i>effect"]
mean = { "<b>new</b>" = 0.7, "=1+1" = 0.4 }
[scenarios.null]
mean = 0.1
drift = 0.8
[designs._greedy]
procedure = "biased-coin"
target = { name = "bandyopadhyay-biswas", scale = 0.15, floor = 0.1 }
rule = "plain"
"""
