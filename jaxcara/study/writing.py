"""Write a study file for scenarios that were estimated."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcara.hints import Values
from jaxcara.model.scenario import Scenario
from jaxcara.study.responses import format_for
from jaxcara.tables.options import Options


class Origin(NamedTuple):
    """The table behind a study. `path` is given if scenarios are to resample it."""

    patients: int
    options: Options
    path: str | None
    notes: list[str]


def _string(text: str) -> str:
    # JSON's escapes are TOML's too, but JSON leaves DEL and the C1 controls as they are.
    quoted = json.dumps(text, ensure_ascii=False)
    return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", quoted)


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else _string(text)


def _list(items: Iterable[str]) -> str:
    return f"[{', '.join(items)}]"


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(each)}' for key, each in value.items())} }}"
    if isinstance(value, tuple):
        return _string(value[0]) if len(value) == 1 else _list(map(_string, value))
    return _string(str(value))


def _numbers(values: Values, spread: float | None = None) -> str:
    """Six digits, and more where numbers are large beside their spread."""
    extra = math.log10(max(1, np.abs(values).max() / spread / 10)) if spread else 0
    return _list(f"{value:.{min(17, 6 + math.ceil(extra))}g}" for value in values)


def _scenario(name: str, scenario: Scenario) -> list[str]:
    params, lines = scenario.params, [f"[scenarios.{name}]"]
    sd = np.sqrt(params.variance)
    if scenario.covariates:
        lines.append(f"prevalence = {_numbers(params.prevalence)}")
    for key, table in format_for(params.layout.family).written_tables(params).items():
        for arm, column in zip(scenario.arms, np.transpose(table), strict=True):
            lines.append(f"{key}.{_key(arm)} = {_numbers(column, sd.max())}")
    return [*lines, *_accrual(scenario), ""]


def _accrual(scenario: Scenario) -> list[str]:
    schedule = scenario.truth.schedule
    return [] if schedule is None else [f"accrual = {{ period = {schedule.period!r} }}"]


def _designs(scenario: Scenario, patients: int) -> str:
    params = scenario.params
    # A burn-in should leave at least half of the patients to the design.
    burn_in = min(max(patients // (2 * params.mean.size), 2), 5)
    risk = float(params.prevalence @ np.ptp(params.mean, axis=1))
    scale = max(risk, 0.1 * float(np.sqrt(params.variance).mean()))
    classical = format_for(params.layout.family).classical_target(params)
    minimization = '[designs.minimization]\nprocedure = "pocock-simon"\np = 0.85\n\n'
    return f"""\
[designs.equal]
procedure = "complete"

[designs.blocks]
procedure = "permuted-block"
size = {2 * params.layout.arms}

{minimization if scenario.covariates else ""}[designs.{classical}]
procedure = "biased-coin"
target = "{classical}"
rule = {{ name = "hu-zhang", gamma = 2 }}
burn_in = {burn_in}

[designs.reinforced]
procedure = "biased-coin"
# Set `scale` to an effect that matters. This one is about the size of the estimated effects.
target.name = "compound"
target.information = "D"
target.weight = {{ name = "chi-square", df = 1, scale = {scale:.2g} }}
rule = {{ name = "reinforced-step", epsilon = 0.6667 }}
burn_in = {burn_in}
"""


def _resampled(path: str | None, scenario: Scenario) -> Iterator[str]:
    for name, null in {"resampled": "", "resampled_null": ", null = true"}.items() if path else ():
        yield f"[scenarios.{name}]\nresample = {{ file = {_string(str(path))}{null} }}"
        yield from [*_accrual(scenario), ""]


def study_text(scenario: Scenario, null: Scenario, patients: int, origin: Origin) -> str:
    layout, notes, options = scenario.params.layout, origin.notes, origin.options.given
    success = options.pop("success", None)
    lines = [f"# A jaxcara study, estimated from {origin.patients:,} patients of an earlier trial."]
    lines += [f"# {''.join(c if c.isprintable() else ' ' for c in note)}" for note in notes]
    lines += [
        "",
        "[trial]",
        f"arms = {_list(map(_string, scenario.arms))}  # the last arm is the reference",
        f'response = "{layout.family.name}"',
        *([] if success is None else [f"success = {_value(success)}  # counts as 1"]),
        f'better = "{layout.better}"',
        f"patients = {patients}",
        *format_for(layout.family).written_ending(scenario),
        "",
    ]
    if options:
        lines.append("[table]  # how next, analyze and resample read a table of patients")
        lines += [*(f"{key} = {_value(value)}" for key, value in options.items()), ""]
    if scenario.covariates:
        lines.append("[covariates]  # strata run last covariate fastest")
        for name, levels in scenario.covariates.items():
            cuts = scenario.cuts.get(name)
            given = f"{{ cut = {_list(map(repr, cuts))} }}" if cuts else _list(map(_string, levels))
            lines.append(f"{_key(name)} = {given}")
        lines.append("")
    lines += [
        *_scenario("estimated", scenario),
        *_scenario("null", null),
        *_resampled(origin.path, scenario),
    ]
    return "\n".join([*lines, _designs(scenario, patients)])
