"""Complete randomization."""

from typing import Annotated

from jax import Array

from jaxcara.hints import Rows, Setting, default
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout
from jaxcara.model.ranges import POSITIVE
from jaxcara.procedures.by_covariates import ChoosesCovariates, Covariates, checked_optional_by
from jaxcara.procedures.procedure import Choice, State, allocates_as_ours
from jaxcara.targets.classical import checked_ratio, fixed, ratio_shares
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import overrides, static


class Complete(ChoosesCovariates):
    """Every patient gets every arm with a fixed probability: equal, or in a `ratio`.

    A ratio can have a row for each stratum, or for each stratum of the covariates in `by`.

    Example:
        >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
        >>> result.allocation_sd.round(2)
        array([[0.05, 0.05]])
    """

    _description = "Complete randomization: each patient's arm is drawn by chance alone, {ratio}."
    is_local = True
    _reads_responses = False
    _has_by = True

    ratio: Annotated[Setting[Rows | None], POSITIVE] = default(None)
    by: Covariates | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(ratio=checked_ratio(self.ratio), by=checked_optional_by(self.by))

    @property
    def ignores_cells(self) -> bool:
        return self.ignores_responses

    @property
    def _is_complete_randomization(self) -> bool:
        return allocates_as_ours(self)

    @property
    def _is_equal_randomization(self) -> bool:
        return self.ratio is None and not overrides(self)

    def _covariate_names(self, layout: Layout) -> list[str] | None:
        return None if self.by is None else super()._covariate_names(layout)

    def choose(self, state: State, data: TrialData, stratum: Array) -> Choice[State]:
        return Choice(ratio_shares(self.ratio, data.layout)[stratum], state)

    def aim(self) -> Target:
        return fixed(self.ratio)
