"""What a command found for one design in one scenario."""

import dataclasses
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.plain_data import Json, Record
from jaxcara.procedures import Procedure

Value = TypeVar("Value")


class Case(NamedTuple):
    """One design in one scenario."""

    design_name: str
    scenario_name: str
    design: Procedure
    scenario: Scenario
    analysis: Method


@dataclasses.dataclass(frozen=True)
class CaseResult(Generic[Value]):
    """A command's result, with the case that it is for and the warnings that came with it.

    A real trial has no `scenario_name`, and its `scenario` only names the arms and strata.
    """

    design_name: str
    scenario_name: str | None
    design: Procedure
    scenario: Scenario
    analysis: Method
    value: Value
    warnings: list[str]

    def record(self, fields: Mapping[str, Json]) -> Record:
        """Put the result's own fields among those that every JSON record has."""
        return {
            "design": self.design_name,
            "scenario": self.scenario_name,
            "strata": self.scenario.strata,
            "arms": self.scenario.arms,
            **fields,
            "warnings": self.warnings,
        }
