"""The patients of a real trial so far, and whether a design could have assigned them."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.engine.replay import History
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure, checked_procedure
from jaxcara.spec.sizes import sized
from jaxcara.spec.trial_spec import checked_alpha

_IMPOSSIBLE = 1e-12
# The likelihood ratio in favour of an earlier release's rule at which to warn. A trial that
# follows the present rule reaches it at most once in as many trials.
_WARNING_ODDS = 100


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
        responses = self.trial.params.layout.response_model.cleaned(self.history.responses)
        object.__setattr__(self, "history", self.history._replace(responses=responses))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def missing_covariates(self) -> dict[str, int]:
        """The number of patients who lack each continuous covariate."""
        if self.history.covariates is None:
            return {}
        counts = np.isnan(self.history.covariates).sum(axis=0).tolist()
        return dict(zip(self.trial.continuous, counts, strict=True))

    def probabilities(
        self, design: Procedure, *, alpha: float = 0.05, analysis: Method | None = None
    ) -> Floats:
        """Replay the table: what the design would have given each patient, `[patients, arms]`.

        `alpha` and `analysis` are for its monitor.
        """
        spec = real_trial_spec(design, self, analysis, alpha)
        return spec.replayed(spec.stopping_rule).probabilities

    def impossible_rows(self, probabilities: Floats) -> list[int]:
        """The rows whose arm had no chance."""
        given = probabilities[np.arange(len(self)), self.history.arms]
        return self.rows[~(given > _IMPOSSIBLE)].tolist()


def real_trial_spec(
    design: Procedure,
    patients: Patients,
    analysis: Method | None,
    alpha: float,
    max_patients: int | None = None,
) -> RealTrialSpec:
    """Check a user's arguments, and set up the trial that these patients are in."""
    design = checked_procedure(design)
    if not isinstance(patients, Patients):
        raise InputError(
            f"patients must come from jc.read_patients, not be a {type(patients).__name__}."
        )
    truth = patients.trial.truth
    return RealTrialSpec(
        sized(design.for_trial(truth.params), truth, max_patients),
        truth,
        len(patients),
        analysis,
        checked_alpha(alpha),
        history=patients.history,
        plans=[scenario.truth for scenario in patients.plans or [patients.trial]],
        is_dated=patients.is_dated,
    )


def impossible_note(patients: Patients, rows: list[int]) -> list[str]:
    if not rows:
        return []
    shown = ", ".join(map(str, rows[:10])) + (" and more" if len(rows) > 10 else "")
    dates = "" if patients.is_dated else " If responses came late, give the dates."
    return [f"The design could not have made {len(rows):,} of the assignments: row {shown}.{dates}"]


def earlier_form_note(design: Procedure, patients: Patients, probabilities: Floats) -> list[str]:
    """Warn if the assignments fit the design as an earlier release ran it, and not as it is."""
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
    return [note] if before - now > np.log(_WARNING_ODDS) else []
