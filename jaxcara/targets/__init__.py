"""Targets: maps from a trial's parameters to the allocation that it aims for."""

from jaxcara.targets.bayesian import probability_best
from jaxcara.targets.classical import balanced, bandyopadhyay_biswas, fixed, play_the_winner
from jaxcara.targets.compromise import compound, compound_ratio
from jaxcara.targets.constraint import constrained
from jaxcara.targets.costs import cost, least_hazard, neyman, rsihr, zhang_rosenberger
from jaxcara.targets.loss import compound_block, compound_loss
from jaxcara.targets.modelled import most_precise, with_model
from jaxcara.targets.robust import robust_mse, robust_variance
from jaxcara.targets.score import score_neyman, score_rsihr
from jaxcara.targets.target import Target, closed_form, minimax, optimal
from jaxcara.targets.uncertain import averaged, worst_case

__all__ = [
    "Target",
    "averaged",
    "balanced",
    "bandyopadhyay_biswas",
    "closed_form",
    "compound",
    "compound_block",
    "compound_loss",
    "compound_ratio",
    "constrained",
    "cost",
    "fixed",
    "least_hazard",
    "minimax",
    "most_precise",
    "neyman",
    "optimal",
    "play_the_winner",
    "probability_best",
    "robust_mse",
    "robust_variance",
    "rsihr",
    "score_neyman",
    "score_rsihr",
    "with_model",
    "worst_case",
    "zhang_rosenberger",
]
