"""Randomization procedures: how each patient's probabilities follow from the trial so far."""

from jaxcara.model.data import TrialData
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.balancing import Atkinson, Efron, PocockSimon
from jaxcara.procedures.biased_coin import BiasedCoin
from jaxcara.procedures.blocks import PermutedBlock
from jaxcara.procedures.complete import Complete
from jaxcara.procedures.feature_balance import FeatureBalance
from jaxcara.procedures.learned import Learned
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.procedures.robust_coin import ModifiedAtkinson, Robust
from jaxcara.procedures.thompson import Thompson
from jaxcara.procedures.urn import Urn
from jaxcara.procedures.winners import DropTheLoser, PlayTheWinner
from jaxcara.procedures.zhang_hu import ZhangHu

__all__ = [
    "Adaptive",
    "Atkinson",
    "BiasedCoin",
    "Choice",
    "Complete",
    "DropTheLoser",
    "Efron",
    "FeatureBalance",
    "Learned",
    "ModifiedAtkinson",
    "PermutedBlock",
    "PlayTheWinner",
    "PocockSimon",
    "Procedure",
    "Robust",
    "Thompson",
    "TrialData",
    "Urn",
    "ZhangHu",
]
