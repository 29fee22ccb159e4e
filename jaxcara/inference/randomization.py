"""What an analysis needs to know about the design that assigned the arms."""

from typing import NamedTuple


class Randomization(NamedTuple):
    """How a design uses covariates and responses. The defaults describe complete randomization.

    Balance makes an estimate less variable than an analysis that ignores it would think.
    Probabilities that depend on a covariate confound the arms with it. Covariates are given by
    position, and those of the continuous ones follow those of the categorical ones.

    Attributes:
        balances_strata: The categorical covariates in whose cross the arms are kept near their
            ratio, as by permuted blocks or Efron's coin within strata.
        balances_margins: The covariates that are balanced one at a time, as by minimization,
            Atkinson's coin or feature balance.
        depends_on: The covariates by which the arms' long-run shares can differ, as in a CARA
            design or with a ratio for each stratum. A covariate that is only balanced is not one.
        reads_responses: Whether the probabilities depend on earlier responses.
        is_known: False for a user's own procedure, which may do any of these things.
    """

    balances_strata: tuple[int, ...] = ()
    balances_margins: tuple[int, ...] = ()
    depends_on: tuple[int, ...] = ()
    reads_responses: bool = False
    is_known: bool = True
