"""The interface of every monitor, and `Custom`, which wraps a user's function.

A monitor is the plan for a trial's interim analyses, which are called looks. It says when to look,
and at each look which arms win, which are dropped, and whether the trial stops. It holds no state
and knows nothing of a particular trial. A `StoppingRule` applies it to one.

A monitor is used in four steps. A subclass must write only `decide`.

1. `for_size` turns looks that are fractions of the trial into numbers of responses.
2. `analysis_for` fixes the one test that all the looks share.
3. `boundaries` computes any bounds on Z, in NumPy, before the trial starts.
4. `decide` runs inside the compiled trial. It reads a `Look` and returns a `Decision`.

The other methods and attributes declare what the monitor can do, so that no caller tests its class.
`loosened` lets `calibrate` move its bounds, `has_crossing_formula` lets `power` use a formula, and
`settings` and `_rule_in_words` describe it in a report. Each has a default that is safe for any
monitor. Those with a leading underscore are read by other modules too. The underscore keeps them
clear of the fields of users' subclasses.

Example:
    >>> monitor = jc.monitors.Spending(3).for_size(300)
    >>> monitor.looks, monitor.has_crossing_formula
    (array([100., 200., 300.]), True)
"""

import abc
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number, Rows, Setting, Values
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.monitoring.look import Decision, Look
from jaxcara.monitoring.outlook import Outlook
from jaxcara.plain_data import Record
from jaxcara.tracing.pytrees import Module, is_traced

MAX_LOOKS = 200


def _checked_looks(looks: int | Rows) -> int | Rows:
    if is_traced(looks):
        return looks
    listed = checks.within("looks", looks, 0, checks.MAX_PATIENTS, "(]", max_ndim=1)
    if isinstance(listed, float):
        count = checks.whole("the number of looks", looks, 1, MAX_LOOKS)
        return np.arange(1, count + 1) / count
    if not 0 < len(listed) <= MAX_LOOKS:
        raise InputError(f"there can be 1 to {MAX_LOOKS} looks, not {len(listed):,}.")
    for before, after in itertools.pairwise(listed):
        if after <= before:
            raise InputError(f"looks must increase, but {after:g} follows {before:g}.")
    if listed[-1] != 1 and (listed % 1).any():
        raise InputError(
            "looks must be whole numbers of responses, or information fractions that end with 1."
        )
    return listed


def by_look(
    name: str, values: float | Floats, count: int, which: str = "each look"
) -> float | Floats:
    """Check that a setting is one number, or `count` of them."""
    if np.shape(values) not in ((), (count,)):
        raise InputError(f"{name} needs one number, or {count}: one for {which}.")
    return values


class PerLookSetting(NamedTuple):
    """Describes a setting that holds one bound for all looks, or a bound for each.

    Attributes:
        no_bound: The value that switches the bound off.
        is_for_winning: Whether an arm wins at this bound. Otherwise it is dropped there.
        has_last_look: Whether a list of these bounds has an entry for the final analysis.
        is_limit: Whether `Monitor.limits` gives this bound. If not, an extra look has none.
    """

    no_bound: float
    is_for_winning: bool = False
    has_last_look: bool = True
    is_limit: bool = True


class Monitor(Module, abc.ABC):
    """A rule that reads the data known at each look, and says which arms go on.

    Give it to any procedure as `monitoring`. A subclass is a frozen dataclass, and writes `decide`.

    Args:
        looks: The numbers of known responses at which to look, of which the last is the final
            analysis. They can also be information fractions that end with 1, or one whole number
            of evenly spaced looks. For survival times, the looks count events.

    Example:
        >>> class Futile(jc.monitors.Monitor):
        ...     def decide(self, look):
        ...         return jc.monitors.Decision(wins=look.is_last & (look.z > 2), drops=look.z < 0)
        >>> design = jc.procedures.Complete(monitoring=Futile([100, 200]))
        >>> jc.simulate(design, jc.Scenario([[0, 0]]), patients=200)["stop"].mean.round(1)
        array([0.5, 0.5])
    """

    name: ClassVar[str] = "custom"
    _traced_methods = ("decide",)

    # The name of the scale that its bounds are on, or "" if that is unknown.
    _bound_scale_name: ClassVar[str] = ""
    # Whether its bounds are posterior probabilities, under its `_posterior_prior`.
    has_posterior_bounds: ClassVar[bool] = False
    # Whether a warning about its type I error may advise `calibrate`.
    advises_calibration: ClassVar[bool] = False
    # A real trial adjusts these settings when it skips or adds a look.
    _per_look_settings: ClassVar[Mapping[str, PerLookSetting]] = {
        "futility": PerLookSetting(-math.inf, has_last_look=False),
        "superiority": PerLookSetting(1.0, is_for_winning=True),
        "inferiority": PerLookSetting(0.0),
        "worst": PerLookSetting(1.0, is_limit=False),
        "conditional_power": PerLookSetting(0.0, has_last_look=False, is_limit=False),
        "predictive_probability": PerLookSetting(0.0, has_last_look=False, is_limit=False),
    }
    # The report's sentence, from the rule, the test and the test's level in words.
    _with_test: ClassVar[str] = "{rule}, on the {test}"
    # Whether its bounds are derived from the test's level, so that a report may state that level.
    _holds_stated_level: ClassVar[bool] = False

    looks: Setting[int | Rows]

    def __post_init__(self) -> None:
        self._set(looks=_checked_looks(self.looks))

    @abc.abstractmethod
    def decide(self, look: Look) -> Decision:
        """Decide one look. JAX traces this method."""

    @property
    def _count(self) -> int:
        return len(self.looks)

    @property
    def _last(self) -> float:
        return self.looks[-1]

    @property
    def is_sized(self) -> bool:
        """Whether the looks are numbers of responses, and not fractions of the trial."""
        return bool(self.looks[-1] != 1)

    def resized(self, responses: int) -> Self:
        """Return a copy whose looks keep their spacing, and end at this many responses."""
        looks = np.floor(self.looks * (responses / self.looks[-1]) + 0.5)
        if responses < 2 or np.diff(looks, prepend=0).min() < 1:
            raise InputError(f"{responses:,} patients are too few for these looks.")
        return self.replace(looks=looks)

    def for_size(self, patients: int) -> Self:
        """Return it with looks that count responses, checked against the sample size."""
        if not self.is_sized:
            return self.resized(patients)
        if self.looks[-1] > patients:
            raise InputError(
                f"the last look needs {self.looks[-1]:,.0f} responses, but the trial has "
                f"{patients:,} patients. Information fractions, such as [0.5, 1], scale with the "
                "sample size."
            )
        return self

    def analysis_for(self, analysis: Method, outline: ExpectedCounts) -> Method:
        """Return the test for all looks. It compares each arm, and suits the first look's size."""
        if not self.is_sized:
            raise InputError(
                "these looks are information fractions, so they need the maximum sample size: "
                "give patients in the study, or pass design.for_size(patients)."
            )
        if analysis.is_omnibus(outline.layout.arms):
            analysis = analysis.replace(comparisons="dunnett")
        return analysis.for_trial(outline._replace(patients=int(self.looks[0]), answering=1.0))

    def boundaries(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats, ends: bool
    ) -> Floats | None:
        """Return the bound on Z at each look, or None if the monitor has no such bounds.

        `held` has the number of responses at each look, and `ends` says whether the last of those
        looks is the final analysis.
        """
        return None

    def _futility_boundaries(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats
    ) -> Floats | None:
        """Return any futility bound at each look that follows from a bound on a forecast."""
        return None

    def _repeated_bound(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats, ends: bool
    ) -> float | None:
        """Return the bound on Z of any repeated interval at the last of these looks."""
        return None

    def _outlook(
        self,
        look: Look,
        outline: ExpectedCounts,
        alpha: float,
        effects: Sequence[Floats],
    ) -> Outlook:
        """Forecast a real trial from one of the planned looks, in NumPy.

        `effects` are further values of the arms' effects, at which to find the conditional power.
        """
        return Outlook()

    def limits(
        self,
        number: int | Values,
        is_planned: bool | Values,
        is_last: bool | Values,
        boundary: Number | None,
    ) -> tuple[Number, Number]:
        """Return the bounds to win and to be dropped at one look, or NaN if it has none."""
        return math.nan, math.nan

    def unbound(self) -> Self:
        """Return it without its non-binding stops, on which the type I error must not rely."""
        return self

    def loosened(self, factor: float, alpha: float) -> Self:
        """Return a copy with about `factor` times its type I error."""
        raise InputError("a monitor of your own has no threshold that we know how to move.")

    def loosest(self, alpha: float) -> float:
        """Return the largest `factor` that is safe to accept from a few simulated nulls."""
        return math.inf

    def settings(self) -> Record:
        """Return its settings as the keys of a study file's `[monitoring]` table."""
        return {"looks": list(map(int, self.looks))}

    @property
    def claims_best_arm(self) -> bool:
        """Whether a win claims that the arm is the best, not just better than the reference."""
        return False

    @property
    def _claims_worst_arm(self) -> bool:
        """Whether a finding of harm claims that the arm is the worst of all."""
        return False

    @property
    def has_crossing_formula(self) -> bool:
        """Whether it stops exactly where Z crosses its `boundaries` or its `_futility_z_bounds`.

        Its power then follows from the crossing probabilities of a Brownian motion.
        """
        return False

    @property
    def _posterior_prior(self) -> Rows | None:
        """The prior of its posterior bounds as it was given, or None for the default."""
        return None

    @property
    def _binding_futility(self) -> Floats:
        """The futility bound on Z at each look, where `boundaries` count on it, or else -inf."""
        return np.full(self._count, -np.inf)

    def _futility_z_bounds(self, boundaries: Floats) -> Floats:
        """Return the Z at or below which an arm is dropped at each look, or -inf for no bound."""
        return np.full(self._count, -np.inf)

    def _final_look_bound(self, boundaries: Floats | None) -> float:
        """Return the bound that `calibrate` reports, given the result of `boundaries`."""
        # A user's monitor with no bounds on Z is read by the same field names as `Posterior`.
        candidates = boundaries, *(getattr(self, n, None) for n in ("superiority", "inferiority"))
        for bounds in candidates:
            if bounds is not None:
                return float(np.ravel(bounds)[-1])
        raise InputError(
            f"{type(self).__name__} has no bound for calibrate to report. Give it the method "
            "boundaries, or a field named superiority or inferiority."
        )

    def earlier_release_form(
        self, analysis: Method, expected_counts: ExpectedCounts
    ) -> "tuple[Monitor, str] | None":
        """If an earlier release gave this trial other bounds, return that monitor and a warning."""
        return None

    def unused_analysis_keys(self, written: Mapping[str, object], arms: int) -> Iterator[str]:
        """Yield a warning for each key of an `[analysis]` table that this monitor overrules."""
        if arms > 2 and written.get("comparisons") == "omnibus":
            yield (
                'comparisons = "omnibus" is not used: a monitor decides on each arm. Give this '
                'design analysis = { comparisons = "dunnett" }.'
            )

    def simulation_cautions(self, analysis: Method, arms: int) -> list[str]:
        """Return the warnings that a simulation with this monitor and analysis should give."""
        return []

    def _rule_in_words(self, looks: str, arms: tuple[str, ...], sides: int) -> Iterator[str]:
        """Yield the report's clauses on the rule. `looks` is already in words."""
        yield f"the study's own monitor, with {looks}"

    def _reported_bounds(self, boundaries: Floats | None) -> tuple[Floats, Floats]:
        """Return each look's bound to win and its bound to be dropped, with NaN for none."""
        zeros, given = np.zeros(self._count), self.settings()
        high, low = (np.asarray(given.get(key, np.nan)) for key in ("superiority", "inferiority"))
        return zeros + high, zeros + low


class Custom(Monitor):
    """Your own rule: `function(look)` takes a `Look`, and returns a `Decision`.

    Example:
        >>> def haybittle_peto(look):
        ...     return jc.monitors.Decision(wins=look.z > jnp.where(look.is_last, 1.96, 3))
        >>> design = jc.procedures.Complete(monitoring=jc.monitors.Custom(2, haybittle_peto))
        >>> result = jc.simulate(design, jc.Scenario([[0.6, 0]]), patients=200, trials=4000)
        >>> result["stop"].mean.round(1)  # Z has a mean of 3 at the first look
        array([0.5, 0.5])
    """

    function: Callable[[Look], Decision]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(function=checks.function("function", self.function))

    def decide(self, look: Look) -> Decision:
        return self.function(look)


def checked_monitor(monitor: object) -> Monitor:
    if not isinstance(monitor, Monitor):
        raise InputError(
            "monitoring must be one of jc.monitors, such as jc.monitors.Spending(3), not "
            f"{monitor!r}."
        )
    return monitor


def plain_settings(monitor: Monitor, *names: str) -> Record:
    """Return those of the named fields that are set, as plain numbers and lists."""
    given = {name: getattr(monitor, name) for name in names}
    return {name: np.asarray(value).tolist() for name, value in given.items() if value is not None}


def bounds_in_words(bounds: float | Floats) -> str:
    """List one bound, or those of every look, for a report."""
    *others, last = (f"{x:.12g}" if x > -math.inf else "none" for x in np.ravel(bounds))
    return f"{', '.join(others)} and {last}" if others else last


def short(value: float | Floats) -> Floats:
    """Round to three significant digits, as a protocol would state a bound."""
    return np.vectorize(lambda x: float(f"{x:.3g}"))(value)[()]
