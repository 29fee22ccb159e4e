"""A likelihood in a trial's `Layout`: its family, and its response model."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number
from jaxcara.model.families import Normal
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.sample import count_and_exposure
from jaxcara.model.response import ResponseModel, Words
from jaxcara.tracing.pytrees import is_traced

if TYPE_CHECKING:
    from jaxcara.model.families import Family

EFFECTS = {"difference": "difference", "ratio": "ratio", "odds-ratio": "odds ratio"}


class LikelihoodFamily(Normal):
    """Whatever reads only means and variances treats the utilities as a normal response."""

    model: Likelihood

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.model.name

    @property
    def likelihood(self) -> Likelihood:
        return self.model

    def _response_model(self, direction: int) -> ResponseModel:
        return LikelihoodModel(self, direction, self.model)


@dataclasses.dataclass(frozen=True)
class LikelihoodModel(ResponseModel):
    """Effects are differences of the linear predictor. If those are logs, a margin is a ratio."""

    family: "Family"
    direction: int
    likelihood: Likelihood

    default_test = "likelihood"
    keeps_patient_rows = True
    tables_hold_responses = False

    @property
    def _is_ratio(self) -> bool:
        return self.likelihood.effect != "difference"

    @property
    def words(self) -> Words:  # type: ignore[override]
        title, response = EFFECTS[self.likelihood.effect], self.likelihood._utility_name
        return ResponseModel.words._replace(
            response=response,
            effects=f"log {title}s" if self._is_ratio else "differences",
            margin_scale=f" on the {title}" if self._is_ratio else "",
            metric_labels={
                "mean_response": f"mean {response}",
                "horizon_response": f"mean {response}, with patients not enrolled",
            },
        )

    def in_tables(self, response: Array) -> Array:
        is_missing = jnp.isnan(response)
        parts = count_and_exposure(self.likelihood, jnp.where(is_missing, 0, response))
        return jnp.where(is_missing, jnp.nan, jnp.vectorize(self.likelihood._utility_of)(*parts))

    def null_effect(self, margin: Number | None) -> Number:
        if margin is None or not self._is_ratio:
            return super().null_effect(margin)
        return (jnp if is_traced(margin) else np).log(margin)

    def check_margin(self, margin: float) -> None:
        if self._is_ratio and (margin - 1) * self.direction >= 0:
            better, side = "higher", "below 1, such as 0.8"
            if self.direction < 0:
                better, side = "lower", "above 1, such as 1.3"
            raise InputError(
                f"margin is the {EFFECTS[self.likelihood.effect]} at which an arm is too much "
                f"worse. As a {better} response is better, it must be {side}, not {margin:g}."
            )

    def columns(self, responses: Floats) -> dict[str, np.ndarray]:
        if labels := self.likelihood.categories:
            places = np.nan_to_num(responses, nan=len(labels)).astype(int)
            return {"response": np.array([*labels, None], object)[places]}
        counts, exposure = count_and_exposure(self.likelihood, responses)
        # Ten digits undo the rounding of an exposure that shared one number with its count.
        exposure = np.array([float(f"{each:.10g}") for each in exposure])
        return {"response": counts} | ({"exposure": exposure} if np.nansum(exposure - 1) else {})
