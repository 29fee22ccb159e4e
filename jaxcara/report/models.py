"""Fitted models, and distributions over categories, as tables."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcara.conduct.analysis import Analysis
from jaxcara.hints import Floats
from jaxcara.model.likelihood.distribution import CellDistributions
from jaxcara.model.scenario import Scenario
from jaxcara.report.analysis_words import listed
from jaxcara.report.terminal import Grid, digits, percent, whole_numbers
from jaxcara.tracing.compiling import run_once


class Section(NamedTuple):
    """A table with its heading, and the sentences that go under it."""

    title: str
    table: Grid
    notes: list[str]


def _categories(scenario: Scenario) -> tuple[str, ...]:
    model = scenario.params.layout.family.likelihood
    return () if model is None else model.categories


def assumed_categories(scenario: Scenario) -> Grid | None:
    """Each arm's probabilities over all strata, with continuous covariates at their means."""
    if not (labels := _categories(scenario)):
        return None
    masses = run_once(CellDistributions.outcomes, scenario.params.distributions)[2][:, :, 0]
    shares: Floats = np.einsum("s,sac->ca", scenario.params.prevalence, masses)
    rows = [[label, *map(percent, row)] for label, row in zip(labels, shares, strict=True)]
    return Grid(["category", *scenario.arms], rows)


def _models(found: Analysis) -> Section:
    rows, notes = [], []
    for model in found.models:
        for place, (name, estimate) in enumerate(model.estimates.items()):
            first = [model.name, digits(model.aic)] if place == 0 else ["", ""]
            rows.append([first[0], name, digits(estimate), digits(model.errors[name]), first[1]])
        if model.penalized:
            notes.append(
                f"In the {model.name} model, {listed(model.penalized)} would run to a bound or to "
                "infinity, so the estimates are penalized."
            )
        if model.target_dose is not None:
            is_reached = math.isfinite(model.target_dose)
            where = f"at the dose {model.target_dose:.4g}" if is_reached else "at none of the doses"
            notes.append(f"The {model.name} curve gains the target effect {where}.")
    if len(found.models) > 1:
        notes.append("A lower AIC is better. The standard errors ignore the choice of a curve.")
    headers = ["model", "parameter", "estimate", "standard error", "AIC"]
    return Section(
        "Fitted models" if len(found.models) > 1 else "Fitted model",
        Grid(headers, rows, labels=2),
        notes,
    )


def model_sections(scenario: Scenario, found: Analysis) -> Iterator[Section]:
    """Those that this trial has."""
    if found.category_counts is not None:
        pairs = zip(_categories(scenario), found.category_counts.T, strict=True)
        rows = [[label, *whole_numbers(counts)] for label, counts in pairs]
        yield Section("Responses by category", Grid(["category", *scenario.arms], rows), [])
    if found.shapes:
        rows = [[name, *map(digits, test)] for name, test in found.shapes.items()]
        yield Section("Contrasts", Grid(["shape", "t", "adjusted p-value"], rows), [])
    if found.models:
        yield _models(found)
