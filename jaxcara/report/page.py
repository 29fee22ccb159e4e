"""The report: one self-contained HTML page."""

import base64
import io
import itertools
import os
import platform
import warnings
from collections.abc import Iterable
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import numpy as np

from jaxcara import __version__, checks
from jaxcara.errors import InputError, SolveError
from jaxcara.files import check_writable, write_whole
from jaxcara.model.scenario import Scenario
from jaxcara.planning.frontier import frontier
from jaxcara.procedures import Complete, Procedure
from jaxcara.report import figures
from jaxcara.report.comparison import Comparison, Results, compare, in_scenario, remarks
from jaxcara.report.margins import Rows
from jaxcara.report.terminal import number, with_error
from jaxcara.report.words import conduct_in_words, design_in_words
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import simulate
from jaxcara.study.study import Study
from jaxcara.targets.information import checked_information, name_of
from jaxcara.theory.merits import merits
from jaxcara.tracing.compiling import run_once

_TRACKED = 20


def track_for(patients: int, trial: Scenario) -> list[int]:
    if trial.params.layout.strata > checks.MAX_JOINT_STRATA:
        return []
    return sorted({max(1, patients * step // _TRACKED) for step in range(1, _TRACKED + 1)})


def with_baseline(designs: dict[str, Procedure]) -> tuple[dict[str, Procedure], str]:
    """The designs, with equal randomization added if it is not there, and the name of that."""
    for name, design in designs.items():
        if isinstance(design, Complete) and design.ratio is None:
            return designs, name
    names = ("equal randomization" + "*" * count for count in itertools.count())
    name = next(name for name in names if name not in designs)
    return designs | {name: Complete()}, name


def _image(figure: Any) -> str:
    import matplotlib

    drawn = io.BytesIO()
    # Text stays text, so the browser's fonts draw what matplotlib's lack.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxcara"}
    with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):
        figure.savefig(drawn, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"


def _assumptions(scenario: Scenario, rows: Rows) -> Comparison:
    params, weights = scenario.params, scenario.params.prevalence[:, None]
    means, variances = (rows.mean(table, weights) for table in (params.mean, params.variance))
    cells = [[f"{mean:.4g}" for mean in row] for row in means]
    if params.layout.family.has_sd:
        cells = [
            [f"{m:.6g} (SD {v**0.5:.3g})" for m, v in zip(*row, strict=True)]
            for row in zip(means, variances, strict=True)
        ]
    lines = zip(rows.labels, rows.total(weights)[:, 0], cells, strict=True)
    return Comparison(
        [rows.heading, "prevalence", *scenario.arms],
        [[name, number(p), *row] for name, p, row in lines],
    )


def _against(own: dict[str, Simulation], baseline: str) -> Comparison:
    base = own[baseline]
    names = {
        "rejection": "rejection rate",
        "mean_response": "mean response",
        "failures": "failures",
    }
    names |= {"total_cost": "total cost"} if np.ptp(base.scenario.params.cost) else {}
    names = {name: label for name, label in names.items() if name in base.measures}

    def change(result: Simulation, name: str) -> str:
        # The designs saw the same patients, so the differences are paired.
        gaps = result[name].values - base[name].values
        gaps = gaps[~np.isnan(gaps)]
        if len(gaps) < 2:
            return "-"
        return "+" * bool(gaps.mean() > 0) + with_error(
            gaps.mean(), gaps.std(ddof=1) / len(gaps) ** 0.5
        )

    rows = [
        [design, *(change(result, name) for name in names)]
        for design, result in own.items()
        if design != baseline
    ]
    return Comparison(["design", *names.values()], rows)


def _by_stratum(own: dict[str, Simulation]) -> Comparison:
    strata = next(iter(own.values())).scenario.strata
    tests = [result["stratum_rejection"] for result in own.values()]
    rows = [
        [name, *(with_error(t.mean[s], t.error[s]) for t in tests)] for s, name in enumerate(strata)
    ]
    return Comparison(["stratum", *own], rows)


def _frontier(own: dict[str, Simulation], designs: Iterable[Procedure]) -> tuple[Any, str]:
    params = next(iter(own.values())).scenario.params
    criteria = (aim.information_criterion() for design in designs if (aim := design.aim()))
    information = next(filter(None, criteria), checked_information("A"))
    points = {}
    for name, result in own.items():
        shares = np.nan_to_num(result.allocation_mean, nan=1 / params.layout.arms)
        found = run_once(merits, shares, params, information)
        points[name] = float(found["efficiency"]), float(found["mean_response"])
    curve = frontier(params, information, efficiencies=1 - np.linspace(0.005, 0.97, 40) ** 2)
    caption = (
        "No allocation does better for patients than the curve, at its efficiency (criterion "
        f"{name_of(information)}). Each design is shown at its mean shares."
    )
    return figures.frontier(curve, points), caption


def _section(
    results: Results, name: str, designs: dict[str, Procedure], baseline: str
) -> dict[str, Any]:
    own = in_scenario(results, name)
    scenario = own[baseline].scenario
    notes = [f"{design}: {note}" for design, result in own.items() for note in result.warnings]
    some = " The commonest strata are shown." * (len(scenario.strata) > figures.MOST_STRATA)
    plots = []
    has_paths, is_null = bool(own[baseline].track), own[baseline].is_null
    for arm in range(min(len(scenario.arms) - 1, 4) * has_paths):
        plots += [
            (
                figures.allocation_path(own, arm),
                f"The mean share as the trial goes on, with a band of one SD between trials.{some}",
            ),
            (figures.spread(own, arm), f"The final share: its mean, and two SDs either way.{some}"),
        ]
    if not is_null:
        plots.append(
            (
                figures.power_and_benefit(own),
                "Power against benefit, with two Monte Carlo errors either way.",
            )
        )
        try:
            plots += [_frontier(own, designs.values())] if has_paths else []
        except (InputError, SolveError) as error:
            notes.append(f"The frontier could not be drawn: {error}")
    rows, is_made = Rows(scenario), ["stratum" not in r.withheld for r in own.values()]
    has_stratum_tests = len(scenario.strata) > 1 and any(is_made)
    return {
        "name": name,
        "conduct": " ".join([conduct_in_words(scenario, is_null), *rows.notes]),
        "assumptions": _assumptions(scenario, rows),
        "comparison": compare(results, name),
        "against": _against(own, baseline),
        "by_stratum": _by_stratum(own) if has_stratum_tests and not rows.are_margins else None,
        "remarks": remarks(own),
        "notes": notes,
        "plots": [(_image(figure), caption) for figure, caption in plots],
    }


KEPT = ("statistic", "rejection", "mean_response", "failures", "total_cost")


def page(study: Study, results: Results) -> str:
    """`results` must hold `with_baseline`'s designs, run with `track_for` and keeping `KEPT`."""
    import jinja2

    designs, baseline = with_baseline(
        {d: study.designs[d] for d, _ in results if d in study.designs}
    )
    first, layout = next(iter(results.values())), study.trial.params.layout
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    versions = {"jaxcara": __version__, "Python": platform.python_version()}
    return environment.from_string(template).render(
        study=study,
        name=study.files[0].name if study.files else "study",
        layout=layout,
        costs=", ".join(f"{cost:g}" for cost in study.trial.params.cost),
        run=first,
        baseline=baseline,
        designs={name: design_in_words(design) for name, design in designs.items()},
        sections=[
            _section(results, name, designs, baseline)
            for name in dict.fromkeys(s for _, s in results)
        ],
        versions=versions | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")},
    )


def write_report(
    study: Study,
    path: str | os.PathLike[str],
    *,
    patients: int | None = None,
    trials: int = 10_000,
    seed: int = 0,
) -> dict[tuple[str, str], Simulation]:
    """Simulate every design in every scenario, beside equal randomization, and write one page.

    Return the simulations, by design and scenario.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = jc.read_study("examples/compound.toml")
        ...     list(jc.write_report(study, f"{folder}/report.html", trials=200))
        [('reinforced', 'expected'), ('equal randomization', 'expected')]
    """
    check_writable(Path(path), study.files)
    size = patients or study.patients
    if size is None or not study.scenarios:
        raise InputError("a report needs a number of patients, and at least one scenario.")
    options: dict[str, Any] = {
        "trials": trials,
        "seed": seed,
        "alpha": study.alpha,
        "keep_trials": KEPT,
    }
    results = {
        (name, key): simulate(
            design,
            scenario,
            patients=size,
            track=track_for(size, study.trial),
            analysis=study.analysis_of(name),
            **options,
        )
        for name, design in with_baseline(study.designs)[0].items()
        for key, scenario in study.scenarios.items()
    }
    write_whole(Path(path), page(study, results))
    return results
