"""The patients of a real trial so far, and whether a design could have assigned them."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from jaxcara import checks
from jaxcara.conduct.schedule import as_planned
from jaxcara.engine.replay import History, replay
from jaxcara.errors import InputError
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.observed import Enrolment
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.model.survival.censoring import tie_rounded, unsigned
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure, checked_procedure, real_outline, sized

_IMPOSSIBLE = 1e-12
# A trial run by today's rule reaches these odds at most once in as many trials.
_TELLING_ODDS = 100


@dataclasses.dataclass(frozen=True)
class Patients:
    """A checked table of patients, in order of enrolment. Get one from `jc.read_patients`.

    Attributes:
        trial: A scenario for the trial's arms, covariates, response and costs alone.
        rows: Each patient's row in the table.
        is_dated: Whether dates said when each response became known. Survival times need
            only the dates of enrolment.
        plans: The scenarios that the trial was planned for, if a study gives them. Their
            prevalences and missing responses choose the default test, as they do in `simulate`.
    """

    trial: Scenario
    history: History = dataclasses.field(repr=False)
    rows: NDArray[np.int_] = dataclasses.field(repr=False)
    is_dated: bool
    plans: tuple[Scenario, ...] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.trial.params.layout.family.is_censored:
            tied = self.history._replace(responses=tie_rounded(self.history.responses))
            object.__setattr__(self, "history", tied)

    def __len__(self) -> int:
        return len(self.rows)

    def probabilities(
        self, design: Procedure, *, alpha: float = 0.05, analysis: Method | None = None
    ) -> Floats:
        """Replay the table: what the design would have given each patient, `[patients, arms]`.

        `alpha` and `analysis` are for its monitor.
        """
        design = sized(
            checked_procedure(design).for_trial(self.trial.params), self.trial.truth, None
        )
        stopping_rule = planned_watch(design, self, analysis, alpha)
        return replay(
            design, self.trial.params, self.history, stopping_rule=stopping_rule
        ).probabilities

    def impossible_rows(self, probabilities: Floats) -> list[int]:
        """The rows whose arm had no chance."""
        given = probabilities[np.arange(len(self)), self.history.arms]
        return self.rows[~(given > _IMPOSSIBLE)].tolist()


def outline_and_notes(
    design: Procedure, patients: Patients, analysis: Method | None
) -> tuple[ExpectedCounts, list[str]]:
    """What the trial's tests are chosen by, and any warnings about that choice."""
    strata, arms, responses, _ = patients.history
    plans = [scenario.truth for scenario in patients.plans or [patients.trial]]
    return real_outline(design, analysis, plans, Enrolment(strata, arms, ~np.isnan(responses)))


def planned_watch(
    design: Procedure, patients: Patients, analysis: Method | None, alpha: float
) -> StoppingRule | None:
    alpha, monitor = checks.within("alpha", alpha, 0, 1, "()"), design.monitoring
    if monitor is None:
        return None
    if monitor.is_sized and event_count(patients) >= monitor.looks[0]:
        need_dates(patients)
    expected_counts = outline_and_notes(design, patients, analysis)[0]
    monitor, schedule = as_planned(monitor, patients.history, expected_counts.layout)
    return StoppingRule.of(monitor, analysis, expected_counts, alpha, schedule)


def lacks_dates(patients: Patients) -> bool:
    return patients.trial.params.layout.family.is_censored and not patients.is_dated


def response_count(patients: Patients) -> int:
    return int((~np.isnan(patients.history.responses)).sum())


def event_count(patients: Patients) -> int:
    return int(unsigned(patients.history.responses)[1].sum())


def need_dates(patients: Patients) -> None:
    if lacks_dates(patients):
        raise InputError(
            "an earlier look saw each time only as far as it had run, so it needs the times of "
            "enrolment: give --enrolled, and for dates --unit."
        )


def checked_patients(patients: object) -> Patients:
    if not isinstance(patients, Patients):
        raise InputError(
            f"patients must come from jc.read_patients, not be a {type(patients).__name__}."
        )
    return patients


def impossible_note(patients: Patients, rows: list[int]) -> list[str]:
    if not rows:
        return []
    shown = ", ".join(map(str, rows[:10])) + (" and more" if len(rows) > 10 else "")
    dates = "" if patients.is_dated else " If responses came late, give the dates."
    return [f"The design could not have made {len(rows):,} of the assignments: row {shown}.{dates}"]


def earlier_form_note(design: Procedure, patients: Patients, probabilities: Floats) -> list[str]:
    """A trial that began under an earlier release must not change its rule unawares."""
    earlier = design.earlier_form(patients.trial.params.layout)
    if earlier is None or design.monitoring is not None or not len(patients):
        return []
    now, before = (
        np.log(each[np.arange(len(patients)), patients.history.arms].clip(_IMPOSSIBLE)).sum()
        for each in (probabilities, patients.probabilities(earlier[0]))
    )
    note = (
        f"The assignments so far fit this design far better with {earlier[1]}, as an earlier "
        "jaxcara ran it. If the trial began under that, write so in the design."
    )
    return [note] if before - now > np.log(_TELLING_ODDS) else []
