"""The set-up of one trial: its design, truth, size, test and stopping rule.

These parts depend on each other. The design must suit the truth's arms and strata. A monitor's
looks may be fractions of the trial's size. The default test is chosen by how many responses each
cell expects, which follows from the design, the truth and the size. The stopping rule's bounds
depend on that test and on alpha. `TrialSpec` works all of this out in one place, so that a
simulation, a search, an exported trial and a real trial agree on it.

Only the design and the truth are settled when a `TrialSpec` is made. Everything else is computed
on first use and then kept, so a caller pays only for what it reads.

| to set up | call |
|---|---|
| a simulated trial, in one scenario or several | `TrialSpec.of` |
| one trial whose design or truth may be traced | `TrialSpec.of_traceable` |
| parts that need no checking or sizing, as in a search over sizes | `TrialSpec` itself |
| a real trial | `real_trial_spec`, in `conduct/patients.py` |

Example:
    >>> from jaxcara.spec.trial_spec import TrialSpec
    >>> design = jc.procedures.Complete(monitoring=jc.monitors.Spending([0.5, 1]))
    >>> spec = TrialSpec.of(design, jc.Scenario([[0.4, 0]]).truth, patients=400)
    >>> spec.design.monitoring.looks
    array([200., 400.])
    >>> spec.analysis.name
    'wald'
    >>> spec.stopping_rule.boundaries.round(2)
    array([2.96, 1.97])
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts, PlannedSize
from jaxcara.inference.method import Method
from jaxcara.inference.standard_tests import standard_tests
from jaxcara.inference.subgroups import SMALL_STRATUM, Subgroups
from jaxcara.model.parameters import Layout
from jaxcara.model.truth import Truth
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure, checked_procedure, known_aim
from jaxcara.spec.adjustment import adjustment_notes
from jaxcara.spec.sizes import sized, sized_truth
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import is_traced

IGNORES_LOOKS = "it makes no allowance for the looks"
IGNORES_PERIODS = "it does not adjust for the periods"
IGNORES_CONTINUOUS = "it ignores a continuous covariate on which the design's shares depend"


@dataclasses.dataclass(frozen=True, eq=False)
class TrialSpec:
    """One trial's parts, and what follows from them.

    Attributes:
        design: The procedure, with its monitor if it has one.
        truth: The scenario that the trial runs in.
        patients: The sample size, or with a monitor the maximum sample size.
        requested_analysis: The test as the user gave it, or None for the default.
        alpha: The level of the test.
        other_truths: Further scenarios that the same test must suit.
        given_design: The design before it was checked and sized, if that was done here. Sizing
            makes a new object each time, so caches of a design's results are keyed on this one.
    """

    design: Procedure
    truth: Truth
    patients: int
    requested_analysis: Method | None = None
    alpha: float = 0.05
    other_truths: Sequence[Truth] = ()
    given_design: Procedure | None = None

    def __post_init__(self) -> None:
        if self.layout.arms > checks.MAX_ARMS:
            raise InputError(
                f"a trial has up to {checks.MAX_ARMS} arms, not {self.layout.arms:,}. Solve the "
                "target over these doses, and run the trial on those that it uses."
            )

    @staticmethod
    def of(
        design: Procedure,
        truth: Truth,
        patients: int,
        analysis: Method | None = None,
        alpha: float = 0.05,
        other_truths: Sequence[Truth] = (),
    ) -> "TrialSpec":
        """Check a user's arguments, and fit the design and the truth to the size and each other."""
        design = checked_procedure(design)
        patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
        alpha = checked_alpha(alpha)
        truth = sized_truth(truth, design, patients)
        ready = sized(design.for_trial(truth.params), truth, patients)
        return TrialSpec(ready, truth, patients, analysis, alpha, other_truths, design)

    @staticmethod
    def of_traceable(
        design: Procedure, truth: Truth, patients: int, analysis: Method | None, alpha: float
    ) -> "TrialSpec":
        """`of`, under the user's own `jit`, `vmap` or `grad`.

        Traced settings are not checked, and the truth stays as it is given.
        """
        design = checked_procedure(design)
        patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
        if not is_traced((design, truth)):
            with jax.ensure_compile_time_eval():
                design = design.for_trial(truth.params)
        else:
            design = design._for_layout(truth.params.layout)
        if design.monitoring is not None:
            if is_traced((design, truth.missing)):
                raise InputError("a design with a monitor cannot be traced, and nor can missing.")
            alpha = checked_alpha(alpha)
        # A traced number of events can neither be checked nor place the looks.
        design = design.for_size(patients) if is_traced(truth) else sized(design, truth, patients)
        return TrialSpec(design, truth, patients, analysis, alpha)

    @property
    def layout(self) -> Layout:
        return self.truth.params.layout

    @property
    def monitor(self) -> Monitor | None:
        return self.design.monitoring

    @cached_property
    def expected_counts(self) -> ExpectedCounts:
        """How full the cells are expected to be. Of several scenarios, it takes the emptiest.

        A test cannot be chosen by traced prevalences, so those count as equal.
        """
        truths, target = [self.truth, *self.other_truths], known_aim(self.design)
        missing = [float(truth.missing.max()) for truth in truths if truth.missing is not None]
        given = (truth.params.prevalence for truth in truths)
        prevalences = (np.asarray(each) for each in given if not is_traced(each))
        return ExpectedCounts(
            self.layout,
            self.patients,
            shares=None if target is None else target.fixed_shares(self.layout),
            answering=1 - max(missing, default=0.0),
            prevalence=min(prevalences, key=lambda each: each[each > 0].min(), default=None),
        )

    @property
    def planned_size(self) -> PlannedSize:
        """The part of `expected_counts` that Wald's test needs, for traced designs and truths."""
        params, missing, target = self.truth.params, self.truth.missing, known_aim(self.design)
        shares = jnp.full(self.layout.arms, 1 / self.layout.arms)
        if target is not None and type(target).fixed_shares is not Target.fixed_shares:
            shares = target.solve(params, target.neutral(self.layout)).allocation
        responses = self.patients * (1 if missing is None else 1 - missing.max())
        if self.monitor is not None:
            responses = self.monitor.looks[0]
        prevalence = jnp.asarray(params.prevalence)
        return PlannedSize(responses * shares.min(), shares.max() / shares.min(), prevalence)

    @cached_property
    def analysis(self) -> Method:
        """The test that decides the trial, with every open choice made."""
        return chosen_analysis(self.requested_analysis, self.monitor, self.expected_counts)

    @property
    def is_automatic(self) -> bool:
        """Whether the choice of test was left to us."""
        return checked_analysis(self.requested_analysis).chooses_another_test

    @property
    def keeps_rows(self) -> bool:
        """Whether the trial's data have a row for each patient."""
        requested = checked_analysis(self.requested_analysis)
        is_read = requested.reads_patient_rows or self.layout.response_model.keeps_patient_rows
        return bool(self.layout.continuous) or is_read

    @property
    def adjustment_notes(self) -> list[str]:
        """Warnings about the covariates that the test adjusts for."""
        return list(adjustment_notes(self.design, self.analysis, self.layout, self.patients))

    @cached_property
    def stopping_rule(self) -> StoppingRule | None:
        """The monitor with its test and bounds, which take some time to compute."""
        if self.monitor is None:
            return None
        return StoppingRule.of(
            self.monitor, self.requested_analysis, self.expected_counts, self.alpha
        )

    @cached_property
    def score(self) -> Method:
        """The score test that is reported beside the trial's own."""
        return standard_tests(self.layout).score(self.analysis, self.expected_counts)

    @cached_property
    def subgroups(self) -> Subgroups:
        """The tests within strata, and that of an interaction."""
        tests = standard_tests(self.layout).subgroups.of(self.expected_counts)
        if self.design._leans_by:
            return tests.replace(has_stratum_tests=False, has_interaction=False)
        return tests

    @property
    def why_no_secondary_tests(self) -> str | None:
        """Why other tests of the trial's hypothesis, or of one stratum's, would not be valid."""
        if self.design._leans_by:
            return IGNORES_CONTINUOUS
        if self.monitor is not None:
            return IGNORES_LOOKS
        return IGNORES_PERIODS if self.analysis._adjusts_for_time else None

    @property
    def withheld(self) -> dict[str, str]:
        """Why each test beside the trial's own is not reported, by its name."""
        reasons = self.subgroups.withheld(self.expected_counts)
        if self.design._leans_by:
            reasons = dict.fromkeys(reasons, IGNORES_CONTINUOUS)
        if (reason := self.why_no_secondary_tests) is not None:
            reasons["score"] = reason
            if self.layout.strata > 1:
                reasons["stratum"] = reason
        if "stratum" in reasons:
            reasons.pop(SMALL_STRATUM, None)
        return reasons

    def worked_out(self) -> "TrialSpec":
        """Compute now what otherwise waits for its first use, so that any error comes at once."""
        _ = self.stopping_rule, self.withheld
        return self

    @property
    def identifying_parts(self) -> dict[str, object]:
        """All that can change a simulation's results, by the names that messages use for them.

        A test is the same whether it was named or chosen, so `requested_analysis` is not here.
        """
        tests = {
            "expected_counts": self.expected_counts,
            "analysis": self.analysis,
            "score": self.score,
            "subgroups": self.subgroups,
            "stopping_rule": self.stopping_rule,
        }
        return {"scenario": self.truth, "design": self.design, "analysis": tests}


def checked_alpha(alpha: float) -> float:
    return checks.within("alpha", alpha, 0, 1, "()")


def chosen_analysis(
    requested: Method | None, monitor: Monitor | None, counts: ExpectedCounts
) -> Method:
    """The test for these counts. A monitor has the last word, as one test serves all its looks."""
    test = checked_analysis(requested)
    return test.for_trial(counts) if monitor is None else monitor.analysis_for(test, counts)
