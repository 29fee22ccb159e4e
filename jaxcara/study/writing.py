"""Write a study file for scenarios that were estimated."""

import json
import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxcara.hints import Values
from jaxcara.inference.multiple_contrasts import takes_doses
from jaxcara.model.scenario import Scenario
from jaxcara.study.responses import format_for
from jaxcara.tables.options import Options
from jaxcara.tables.scenarios import Fitted


def _toml(value: object) -> str:
    """Write a text, a number or a list of them."""
    # JSON's escapes are TOML's too, but JSON leaves DEL and the C1 controls as they are.
    quoted = json.dumps(value, ensure_ascii=False)
    return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", quoted)


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else _toml(text)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(each)}' for key, each in value.items())} }}"
    return _toml(value[0] if isinstance(value, tuple) and len(value) == 1 else value)


def _numbers(values: Values, spread: float | None = None) -> str:
    """Six digits, and more where numbers are large beside their spread."""
    extra = math.log10(max(1, np.abs(values).max() / spread / 10)) if spread else 0
    return f"[{', '.join(f'{value:.{min(17, 6 + math.ceil(extra))}g}' for value in values)}]"


def _rounded(setting: object) -> object:
    if isinstance(setting, dict):
        return {key: _rounded(each) for key, each in setting.items()}
    if isinstance(setting, list):
        return list(map(_rounded, setting))
    return float(f"{setting:.8g}")


def _scenario(scenario: Scenario, fitted: Fitted) -> Iterator[str]:
    params = scenario.params
    if scenario.covariates:
        yield f"prevalence = {_numbers(params.prevalence)}"
    family = params.layout.family
    for key, table in format_for(family).written_tables(family, fitted).items():
        for arm, column in zip(scenario.arms, np.transpose(table), strict=True):
            yield f"{key}.{_key(arm)} = {_numbers(column, scenario.truth.residual_sd.max())}"
    for key, setting in fitted.settings.items():
        if isinstance(setting, dict):
            yield from (
                f"{key}.{_key(name)} = {_value(_rounded(x))}" for name, x in setting.items()
            )
        elif key != "prevalence":
            yield f"{key} = {_value(_rounded(setting))}"


def _dose_design(scenario: Scenario, burn_in: int) -> str:
    if not takes_doses(scenario.params.layout):
        return ""
    return f"""
[designs.emax]
procedure = "biased-coin"
# The shares at which an Emax curve is estimated best. The floor keeps every dose in the trial.
target.name = "optimal"
target.information = "D"
target.model = "emax"
target.floor = {0.25 / len(scenario.arms):.2g}
burn_in = {burn_in}
"""


def _designs(scenario: Scenario, patients: int) -> str:
    params = scenario.params
    # A burn-in should leave at least half of the patients to the design.
    burn_in = min(max(patients // (2 * params.mean.size), 2), 5)
    risk = float(params.prevalence @ np.ptp(params.mean, axis=1))
    scale = max(risk, 0.1 * float(np.sqrt(params.variance).mean()))
    classical = format_for(params.layout.family).classical_target(params)
    minimization = '[designs.minimization]\nprocedure = "pocock-simon"\np = 0.85\n\n'
    balance = minimization if scenario.covariates else ""
    if scenario.continuous:
        balance = '[designs.balance]\nprocedure = "feature-balance"\np = 0.85\n\n'
    return f"""\
[designs.equal]
procedure = "complete"

[designs.blocks]
procedure = "permuted-block"
size = {2 * params.layout.arms}

{balance}[designs.{classical}]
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
{_dose_design(scenario, burn_in)}"""


def study_text(
    scenario: Scenario,
    fits: Mapping[str, Fitted],
    patients: int,
    table_options: Options,
    path: str | None,
    comments: list[str],
) -> str:
    """`fits` are the scenarios to write, by name. `path` is that of the earlier trial's table, if
    further scenarios are to resample it.
    """
    layout, options = scenario.params.layout, table_options.given
    own_keys = format_for(layout.family).written_trial_keys(scenario)
    if layout.doses:
        own_keys["doses"] = list(layout.doses)
    success = options.pop("success", None)
    lines = [f"# {''.join(c if c.isprintable() else ' ' for c in note)}" for note in comments]
    lines += [
        "",
        "[trial]",
        f"arms = {_toml(scenario.arms)}  # the last arm is the reference",
        f'response = "{layout.family.name}"',
        *([] if success is None else [f"success = {_value(success)}  # counts as 1"]),
        f'better = "{layout.better}"',
        f"patients = {patients}",
        *(f"{key} = {_value(value)}" for key, value in own_keys.items()),
        "",
    ]
    if options:
        lines.append("[table]  # how next, analyze and resample read a table of patients")
        lines += [*(f"{key} = {_value(value)}" for key, value in options.items()), ""]
    if scenario.covariate_names:
        lines.append("[covariates]  # in lists by stratum, the last covariate changes fastest")
        for name, levels in scenario.covariates.items():
            cuts = scenario.cuts.get(name)
            given = f"{{ cut = {_toml(cuts)} }}" if cuts else _toml(levels)
            lines.append(f"{_key(name)} = {given}")
        lines += (f'{_key(name)} = "continuous"' for name in scenario.continuous)
        lines.append("")
    scenarios = {name: list(_scenario(scenario, fit)) for name, fit in fits.items()}
    if path:
        scenarios["resampled"] = [f"resample = {{ file = {_toml(path)} }}"]
        scenarios["resampled_null"] = [f"resample = {{ file = {_toml(path)}, null = true }}"]
    for name, keys in scenarios.items():
        lines += [f"[scenarios.{name}]", *keys]
        if schedule := scenario.truth.schedule:
            lines.append(f"accrual = {{ period = {schedule.period!r} }}")
        lines.append("")
    return "\n".join([*lines, _designs(scenario, patients)])
