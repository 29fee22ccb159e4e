"""The interface of every monitor, and the user's own."""

import abc
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Rows, Setting
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Floats
from jaxcara.monitoring.look import Decision, Look
from jaxcara.tracing.pytrees import Module, is_traced

MOST_LOOKS = 200


def _checked_looks(looks: Any) -> Any:
    if is_traced(looks):
        return looks
    listed = checks.within("looks", looks, 0, checks.MAX_PATIENTS, "(]", max_ndim=1)
    if not np.ndim(listed):
        count = checks.whole("the number of looks", looks, 1, MOST_LOOKS)
        return np.arange(1, count + 1) / count
    if not 0 < len(listed) <= MOST_LOOKS:
        raise InputError(f"there can be 1 to {MOST_LOOKS} looks, not {len(listed):,}.")
    for before, after in itertools.pairwise(listed):
        if after <= before:
            raise InputError(f"looks must increase, but {after:g} follows {before:g}.")
    if listed[-1] != 1 and (listed % 1).any():
        raise InputError(
            "looks must be whole numbers of responses, or parts of the trial that end with 1."
        )
    return listed


def by_look(name: str, values: Any, count: int, which: str = "each look") -> Any:
    """One number, or `count` of them."""
    if np.shape(values) not in ((), (count,)):
        raise InputError(f"{name} needs one number, or {count}: one for {which}.")
    return values


class PerLookSetting(NamedTuple):
    """Describes a setting that holds one bound for all looks, or a bound for each.

    Attributes:
        no_bound: The value that switches the bound off.
        is_for_winning: Whether an arm wins at this bound. Otherwise it is dropped there.
        has_last_look: Whether a list of these bounds has an entry for the final analysis.
    """

    no_bound: float
    is_for_winning: bool = False
    has_last_look: bool = True


class Monitor(Module, abc.ABC):
    """At each look it reads the data known by then, and says which arms go on.

    Give it to any procedure as `monitoring`. A subclass is a frozen dataclass, and writes `decide`.

    Args:
        looks: The numbers of known responses at which to look, of which the last is the final
            analysis. Or parts of the trial's patients, ending with 1. Or how many looks, evenly
            spaced. For survival times they count events.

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
    bound_scale_name: ClassVar[str] = ""
    # Whether its bounds are posterior probabilities, under its `posterior_prior`.
    has_posterior_bounds: ClassVar[bool] = False
    # Whether a warning about its type I error may advise `calibrate`.
    advises_calibration: ClassVar[bool] = False
    # A real trial adjusts these settings when it skips or adds a look.
    per_look_settings: ClassVar[Mapping[str, PerLookSetting]] = {
        "futility": PerLookSetting(-math.inf, has_last_look=False),
        "superiority": PerLookSetting(1.0, is_for_winning=True),
        "inferiority": PerLookSetting(0.0),
    }
    # The report's sentence, from the rule, the test and the test's level in words.
    _with_test: ClassVar[str] = "{rule}, on the {test}"

    looks: Setting[int | Rows]

    def __post_init__(self) -> None:
        self._set(looks=_checked_looks(self.looks))

    @abc.abstractmethod
    def decide(self, look: Look) -> Decision:
        """A JAX function."""

    @property
    def _count(self) -> int:
        return len(self.looks)

    @property
    def _last(self) -> float:
        return self.looks[-1]

    @property
    def is_sized(self) -> bool:
        return bool(self.looks[-1] != 1)

    def resized(self, responses: int) -> Self:
        """The same spacing, up to this many responses."""
        looks = np.floor(self.looks * (responses / self.looks[-1]) + 0.5)
        if responses < 2 or np.diff(looks, prepend=0).min() < 1:
            raise InputError(f"{responses:,} patients are too few for these looks.")
        return self.replace(looks=looks)

    def for_size(self, patients: int) -> Self:
        if not self.is_sized:
            return self.resized(patients)
        if self.looks[-1] > patients:
            raise InputError(
                f"the last look needs {self.looks[-1]:,.0f} responses, but the trial has "
                f"{patients:,} patients. Looks like [0.5, 1] follow the size."
            )
        return self

    def analysis_for(self, analysis: Method, outline: ExpectedCounts) -> Method:
        """The one test of all looks. It compares each arm, and suits the first look's size."""
        if not self.is_sized:
            raise InputError(
                "these looks are parts of the trial, so they need its size: give patients in the "
                "study, or pass design.for_size(patients)."
            )
        if analysis.is_omnibus(outline.layout.arms):
            analysis = analysis.replace(comparisons="dunnett")
        return analysis.for_trial(outline._replace(patients=int(self.looks[0]), answering=1.0))

    def boundaries(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats, ends: bool
    ) -> Floats | None:
        """Its bounds on Z, at looks that are `held` at these counts. The last of those `ends`."""
        return None

    def limits(self, number: Any, is_planned: Any, is_last: Any, boundary: Any) -> tuple[Any, Any]:
        """Its bounds to win and to be dropped at a look, if it has such."""
        return math.nan, math.nan

    def unbound(self) -> Self:
        """Without the stops that may be overruled, on which the level must not count."""
        return self

    def loosened(self, factor: float, alpha: float) -> Self:
        """With about `factor` times its type I error."""
        raise InputError("a monitor of your own has no threshold that we know how to move.")

    def loosest(self, alpha: float) -> float:
        """The largest such factor that a few simulated nulls can vouch for."""
        return math.inf

    def settings(self) -> dict[str, Any]:
        """As a study file's `[monitoring]` would give them."""
        return {"looks": list(map(int, self.looks))}

    @property
    def claims_best_arm(self) -> bool:
        """Whether a win claims that the arm is the best, not just better than the reference."""
        return False

    @property
    def has_crossing_formula(self) -> bool:
        """Whether it stops exactly where Z crosses its `boundaries` or its `futility_z_bounds`.

        Its power then follows from the crossing probabilities of a Brownian motion.
        """
        return False

    @property
    def posterior_prior(self) -> Rows | None:
        """The prior of its posterior bounds as it was given, or None for the default."""
        return None

    def futility_z_bounds(self) -> Floats:
        """Return the Z at or below which an arm is dropped at each look, or -inf for no bound."""
        return np.full(self._count, -np.inf)

    def final_look_bound(self, boundaries: Floats | None) -> float:
        """Return the bound that `calibrate` reports, given the result of `boundaries`."""
        # A user's monitor with no bounds on Z is read by the same field names as `Posterior`.
        candidates = boundaries, *(getattr(self, n, None) for n in ("superiority", "inferiority"))
        return float(np.ravel(next(each for each in candidates if each is not None))[-1])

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

    def reported_bounds(self, boundaries: Floats | None) -> tuple[Floats, Floats]:
        """Return each look's bound to win and its bound to be dropped, with NaN for none."""
        zeros, given = np.zeros(self._count), self.settings()
        return zeros + given.get("superiority", np.nan), zeros + given.get("inferiority", np.nan)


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


def checked_monitor(monitor: Any) -> Monitor:
    if not isinstance(monitor, Monitor):
        raise InputError(
            "monitoring must be one of jc.monitors, such as jc.monitors.Spending(3), not "
            f"{monitor!r}."
        )
    return monitor


def plain_settings(monitor: Monitor, *names: str) -> dict[str, Any]:
    given = {name: getattr(monitor, name) for name in names}
    return {name: np.asarray(value).tolist() for name, value in given.items() if value is not None}


def bounds_in_words(bounds: float | Floats) -> str:
    """List one bound, or those of every look, for a report."""
    *others, last = (f"{x:.12g}" if x > -math.inf else "none" for x in np.ravel(bounds))
    return f"{', '.join(others)} and {last}" if others else last


def short(value: Any) -> Any:
    """To three significant digits, as a protocol would state it."""
    return np.vectorize(lambda x: float(f"{x:.3g}"))(value)[()]
