"""Every name that a design's table can use. Its keys are the arguments of what it names."""

from collections.abc import Callable, Sequence

from jax import Array

from jaxcara import (
    analyses,
    constraints,
    criteria,
    estimators,
    monitors,
    procedures,
    replacements,
    rules,
    solvers,
    targets,
    weights,
)
from jaxcara.errors import InputError
from jaxcara.hints import Numbers
from jaxcara.model.likelihood.interface import Theta
from jaxcara.model.parameters import Parameters
from jaxcara.optimize.solution import Solver
from jaxcara.targets.target import Criterion


def _lbfgs(
    tolerance: float = solvers.Optax.tolerance, max_steps: int = solvers.Optax.max_steps
) -> solvers.Optax:
    import optax

    return solvers.Optax(optax.lbfgs(), tolerance, max_steps)


def _custom_target(
    criterion: Criterion | None = None,
    formula: Callable[[Parameters], Array] | None = None,
    floor: Numbers | None = None,
    solver: Solver | None = None,
    minimax: Criterion | None = None,
    constraints: Sequence[Criterion] = (),
) -> targets.Target:
    if sum(each is not None for each in (criterion, formula, minimax)) != 1:
        raise InputError(
            "give the key 'criterion', to minimize, or 'formula', for the shares, or 'minimax', "
            "for terms whose largest is minimized."
        )
    for build, function in (targets.optimal, criterion), (targets.minimax, minimax):
        if function is not None:
            return build(function, constraints=constraints, floor=floor, solver=solver)
    assert formula is not None
    if solver is not None or constraints:
        raise InputError("a formula takes no solver, and no constraints.")
    return targets.closed_form(formula, floor=floor)


def _custom_information(
    criterion: Criterion | None = None, function: Callable[[Theta], Array] | None = None
) -> Criterion:
    if function is not None and criterion is None:
        return criteria.Variance(function)
    if criterion is None or function is not None:
        raise InputError(
            "give the key 'criterion', to minimize, or 'function', of a model's parameters, whose "
            "variance is minimized."
        )
    return criterion


def _itself(function: object) -> object:
    return function


def _made(function: Callable[[], object]) -> object:
    return function()


CATALOGUE: dict[str, dict[str, Callable[..., object]]] = {
    "procedure": {
        "biased-coin": procedures.BiasedCoin,
        "complete": procedures.Complete,
        "permuted-block": procedures.PermutedBlock,
        "efron": procedures.Efron,
        "pocock-simon": procedures.PocockSimon,
        "atkinson": procedures.Atkinson,
        "feature-balance": procedures.FeatureBalance,
        "robust": procedures.Robust,
        "modified-atkinson": procedures.ModifiedAtkinson,
        "urn": procedures.Urn,
        "play-the-winner": procedures.PlayTheWinner,
        "drop-the-loser": procedures.DropTheLoser,
        "zhang-hu": procedures.ZhangHu,
        "thompson": procedures.Thompson,
        "learned": procedures.Learned,
    },
    "target": {
        "compound": targets.compound,
        "constrained": targets.constrained,
        "compound-loss": targets.compound_loss,
        "compound-ratio": targets.compound_ratio,
        "compound-block": targets.compound_block,
        "cost": targets.cost,
        "robust-variance": targets.robust_variance,
        "robust-mse": targets.robust_mse,
        "neyman": targets.neyman,
        "least-hazard": targets.least_hazard,
        "rsihr": targets.rsihr,
        "zhang-rosenberger": targets.zhang_rosenberger,
        "play-the-winner": targets.play_the_winner,
        "bandyopadhyay-biswas": targets.bandyopadhyay_biswas,
        "balanced": targets.balanced,
        "fixed": targets.fixed,
        "score-neyman": targets.score_neyman,
        "score-rsihr": targets.score_rsihr,
        "probability-best": targets.probability_best,
        "optimal": targets.most_precise,
        "averaged": targets.averaged,
        "worst-case": targets.worst_case,
        "custom": _custom_target,
    },
    "constraint": {
        "budget": constraints.Budget,
        "least-power": constraints.LeastPower,
        "fairness": constraints.Fairness,
        "custom": _itself,
    },
    "information": {
        "target-dose": criteria.TargetDose,
        "custom": _custom_information,
    },
    "weight": {
        "chi-square": weights.ChiSquare,
        "s-shaped": weights.SShaped,
        "standardized": weights.Standardized,
        "proportional": weights.Proportional,
        "linear": weights.Linear,
        "quadratic": weights.Quadratic,
        "custom": _itself,
    },
    "rule": {
        "plain": rules.Plain,
        "hu-zhang": rules.HuZhang,
        "reinforced-hu-zhang": rules.ReinforcedHuZhang,
        "erade": rules.Erade,
        "reinforced-smooth": rules.ReinforcedSmooth,
        "reinforced-step": rules.ReinforcedStep,
        "erf": rules.Erf,
        "atkinson": rules.Atkinson,
        "by-stratum": rules.ByStratum,
        "custom": _itself,
    },
    "estimator": {
        "cell-means": estimators.CellMeans,
        "common-effect": estimators.CommonEffect,
        "regression": estimators.Regression,
        "kernel": estimators.Kernel,
        "custom": _made,
    },
    "response": {"custom": _made},
    "distribution": {
        "model": lambda: "model",
        "empirical": lambda: "empirical",
        "known": lambda scenario: scenario,
        "custom": _itself,
    },
    "test": {
        "automatic": analyses.Automatic,
        "wald": analyses.Wald,
        "score": analyses.Score,
        "mantel-haenszel": analyses.MantelHaenszel,
        "stabilized": analyses.Stabilized,
        "regression": analyses.Regression,
        "log-rank": analyses.LogRank,
        "cox": analyses.Cox,
        "likelihood": analyses.MaximumLikelihood,
        "proportional-odds": analyses.ProportionalOdds,
        "negative-binomial": analyses.NegativeBinomial,
        "wilcoxon": analyses.Wilcoxon,
        "mcp-mod": analyses.MultipleContrasts,
        "custom": analyses.Custom,
    },
    "monitor": {
        "spending": monitors.Spending,
        "posterior": monitors.Posterior,
        "custom": monitors.Custom,
    },
    "recruitment": {"custom": _itself},
    "solver": {"newton": solvers.Newton, "lbfgs": _lbfgs},
}
CATALOGUE["replacement"] = CATALOGUE["target"] | {
    "play-the-winner": replacements.PlayTheWinner,
    "probit": replacements.Probit,
    "target": lambda target: target,
    "custom": _itself,
}
