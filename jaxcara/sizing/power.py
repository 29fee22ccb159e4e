"""Power and sample size of the test that will be run, at a design's long-run shares."""

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.model.scenario import Scenario, checked_scenario, parameters_of
from jaxcara.model.survival.truth import survival_truth
from jaxcara.monitoring.monitor import checked_monitor
from jaxcara.procedures.procedure import Procedure, known_aim
from jaxcara.sizing.applicability import has_power_formula, tests_its_contrasts
from jaxcara.sizing.event_driven import EventDrivenPower
from jaxcara.sizing.fixed_sample import FixedSampleFormula
from jaxcara.sizing.group_sequential import GroupSequentialFormula
from jaxcara.sizing.power_model import PowerModel, SurvivalSize
from jaxcara.sizing.simulated import SimulatedPower
from jaxcara.spec.trial_spec import checked_alpha
from jaxcara.targets.target import Target
from jaxcara.theory.limits import as_design


def choose_power_model(
    design: Procedure, layout: Layout, analysis: Method | None
) -> type[PowerModel]:
    """The kind of power model that fits a trial: a formula where one holds, or else simulation."""
    if layout.family.is_censored:
        return EventDrivenPower
    if not has_power_formula(checked_analysis(analysis), layout):
        return SimulatedPower
    if known_aim(design) is not None and tests_its_contrasts(analysis):
        if design.monitoring is None:
            return FixedSampleFormula
        if checked_monitor(design.monitoring).has_crossing_formula and layout.arms == 2:
            return GroupSequentialFormula
    return SimulatedPower


def power_model(
    design: Procedure | Target,
    scenario: Scenario | Parameters,
    analysis: Method | None,
    alpha: float,
) -> PowerModel:
    """Check a user's arguments, and build the power model that fits them."""
    layout, alpha = parameters_of(scenario).layout, checked_alpha(alpha)
    design = as_design(design)
    return choose_power_model(design, layout, analysis)(design, scenario, analysis, alpha)


def power(
    design: Procedure | Target,
    scenario: Scenario | Parameters,
    *,
    patients: int,
    alpha: float = 0.05,
    analysis: Method | None = None,
) -> float:
    """The power, by formula, of the test that `simulate` would run. See `sample_size`.

    Example:
        >>> round(jc.power(jc.targets.balanced(), jc.Scenario([[0.5, 0]]), patients=168), 3)
        0.9
    """
    patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
    model = power_model(design, scenario, analysis, alpha)
    warn_of(model.notes + model.notes_at(patients))
    return model.power(patients).power


def sample_size(
    design: Procedure | Target,
    scenario: Scenario | Parameters,
    *,
    power: float = 0.9,
    alpha: float = 0.05,
    analysis: Method | None = None,
) -> int:
    """The patients at which the test that `simulate` would run reaches this power.

    For two arms it is about (z(alpha / 2) sqrt(V0) + z(1 - power) sqrt(V))^2 / effect^2. V0 is the
    variance for one patient as the test takes it, and V the true one, with missing responses and
    the chance mix of strata. Both come from the analysis itself, at the design's long-run shares.
    A small trial takes the noncentral t or F, and sparse strata a short seeded run that measures
    what they cost. With several comparisons, the power is that to find at least one better arm,
    or if there is none a harmful one. It leaves out the burn-in and the shares' spread, so confirm
    it with `simulate`.

    With a monitor it is the maximum sample size, and the looks keep their spacing. Two arms
    under alpha spending take Z to be a Brownian motion. Any other monitor, a design with no
    target, a trial with continuous covariates, and a subclass that changes how one of ours
    allocates, stops or rejects, is searched to 1% on 10,000 simulated trials with a fixed seed.

    For survival times, see `survival_size`.

    Source: Feng and Hu, (11) to (14), of which this is the general form. The example is from its
    Table 1.

    Raises:
        InputError: No number of patients within the limit is enough.

    Example:
        >>> scenario = jc.Scenario([[0.1, 0.2]], response="binary", costs=[0.1, 0.2])
        >>> jc.sample_size(jc.targets.cost(0), scenario, power=0.9)
        531
    """
    model = power_model(design, scenario, analysis, alpha)
    goal = checks.within("power", power, alpha, 1, "()")
    size = model.size(goal)
    warn_of(model.notes + size.notes)
    return size.patients


def survival_size(
    design: Procedure | Target,
    scenario: Scenario,
    *,
    power: float = 0.9,
    patients: int | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
) -> SurvivalSize:
    """The `events`, `patients` and `duration` at which a survival trial reaches this power.

    If the scenario has a duration, it finds the patients. Given `patients`, it finds the duration.
    At equal shares the events are 4 (z(alpha / 2) + z(1 - power))^2 / log(hazard ratio)^2, which is
    Schoenfeld's formula. Other shares scale that as they do the log-rank test's expected sums. A
    ratio that changes takes those sums alone, and small strata lose what they would under complete
    randomization. Two arms with one ratio have a formula under alpha spending too.

    The rest is searched on simulated trials, as in `sample_size`: a design whose shares follow the
    responses, any other monitor, a custom test, resampled patients, a trial of under 50 events, and
    strata of under 35 patients unless randomization is complete.

    Example:
        >>> accrual = {"period": 24}
        >>> scenario = jc.Scenario.survival(12, hazard_ratio=0.7, accrual=accrual, duration=36)
        >>> jc.survival_size(jc.targets.balanced(), scenario, power=0.8)
        SurvivalSize(events=247, patients=370, duration=36.0)
    """
    if not checked_scenario(scenario).params.layout.family.is_censored:
        raise InputError("this scenario has no survival times: use jc.sample_size.")
    if patients is not None:
        truth = survival_truth(scenario.for_size(patients).truth).with_follow_up(duration=None)
        scenario = scenario.with_truth(truth)
    alpha = checked_alpha(alpha)
    model = EventDrivenPower(as_design(design), scenario, analysis, alpha)
    warn_of(model.notes)
    return model.survival_size(checks.within("power", power, alpha, 1, "()"))[0]
