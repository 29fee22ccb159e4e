"""What `tune` aims for, beyond a power: an objective and constraints, in the measures' means."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats, Values
from jaxcara.tracing.settings import own_settings

# Each measure's mean, by scenario and then by name.
MeansByScenario = Mapping[str, Mapping[str, Values]]
OfMeans = Callable[[Mapping[str, Array]], Array]
# How a user gives an objective or a constraint.
Given = str | OfMeans | tuple[str, OfMeans]

_CONSTRAINT = re.compile(r"(.*?)(<=|>=)(.*)")


class Means(dict[str, Array]):
    """The measures' means. It notes the names that are read, and explains one that is unknown."""

    def __init__(self, means: Mapping[str, Values], reader: str = "the objective") -> None:
        super().__init__({name: jnp.asarray(mean) for name, mean in means.items()})
        self._reader, self.read = reader, set[str]()

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise InputError(f"{self._reader} asks for an {unknown('measure', name, self)}")
        self.read.add(name)
        return super().__getitem__(name)


class Term(NamedTuple):
    """An objective or a constraint. It gains, or holds, by `sign` times (`function` - `bound`).

    Attributes:
        words: Its name in results and messages.
        scenarios: Those in each of which it is evaluated.
    """

    words: str
    scenarios: tuple[str, ...]
    function: OfMeans
    sign: int
    bound: float = 0.0

    def values(self, means: MeansByScenario, read: set[str] | None = None) -> Array:
        """The function's values in its scenarios, flattened. `read` gets the measures' names."""
        found = []
        for name in self.scenarios:
            own = Means(means[name], self.words)
            found.append(
                checks.returned(self.words, self.function, None, own).astype(float).ravel()
            )
            if read is not None:
                read |= own.read
        return jnp.concatenate(found)

    def margins(self, means: MeansByScenario) -> Array:
        return self.sign * (self.values(means) - self.bound)


class Attained(NamedTuple):
    """How one design does.

    Attributes:
        objective: The objective's average or worst value, with the sign that the user gave it.
        constraints: Each constraint's value, where it is nearest to failing.
        failed: The constraints that fail, by over two Monte Carlo errors.
    """

    objective: float
    constraints: dict[str, float]
    failed: list[str]


@dataclasses.dataclass(frozen=True)
class Goal:
    """With `worst_case`, the objective counts in its worst scenario, and otherwise on average."""

    objective: Term
    constraints: tuple[Term, ...] = ()
    worst_case: bool = False

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.objective, *self.constraints

    @property
    def scenarios(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.scenarios))

    def measures_read(self, means: MeansByScenario) -> set[str]:
        """Also check that every term can be evaluated."""
        read: set[str] = set()
        with own_settings():
            found = [np.asarray(term.values(means, read)) for term in self.terms]
        for term, values in zip(self.terms, found, strict=True):
            if not np.isfinite(values).all():
                rows = ~np.isfinite(values).reshape(len(term.scenarios), -1).all(1)
                raise InputError(
                    f"{term.words} is undefined or infinite in {term.scenarios[rows.argmax()]!r}."
                )
        if len(found[0]) != len(self.objective.scenarios):
            raise InputError(
                f"{self.objective.words} is an array, but an objective must be one number. Write a "
                "metric that gives that number."
            )
        return read

    def margins(self, means: MeansByScenario) -> Array:
        """The constraints hold where all of these are at least 0."""
        return jnp.concatenate([jnp.zeros(0), *(each.margins(means) for each in self.constraints)])

    def spread_of_margins(self, means: MeansByScenario, spreads: MeansByScenario) -> Floats:
        """How far the margins can move, to first order, if each mean moves by its spread."""
        with own_settings():
            slopes = jax.jacobian(self.margins)(jax.tree.map(jnp.asarray, means))
        total = np.zeros(len(jax.tree.leaves(slopes)[0]))
        for slope, spread in zip(*map(jax.tree.leaves, (slopes, spreads)), strict=True):
            total += np.nansum(
                abs(np.asarray(slope) * spread).reshape(len(total), np.size(spread)), 1
            )
        return total

    def scales(self, means: MeansByScenario) -> Floats:
        """The size of each constraint's terms, by which a search compares their margins."""
        with own_settings():
            sizes = np.maximum(self.spread_of_margins(means, means), abs(self.margins(means)))
        return np.where(sizes > 0, sizes, 1)

    def score(self, means: MeansByScenario) -> float:
        """The objective, signed so that higher is better."""
        with own_settings():
            scores = np.asarray(self.objective.margins(means))
        return float(scores.min() if self.worst_case else scores.mean())

    def attained(self, means: MeansByScenario, errors: MeansByScenario) -> Attained:
        nearest, failed = {}, []
        for term in self.constraints:
            alone = dataclasses.replace(self, constraints=(term,))
            with own_settings():
                margins = np.asarray(alone.margins(means))
            nearest[term.words] = float(term.bound + term.sign * margins.min())
            if not (margins >= -2 * alone.spread_of_margins(means, errors) - 1e-12).all():
                failed.append(term.words)
        return Attained(self.objective.sign * self.score(means), nearest, failed)


def of_measure(name: str) -> OfMeans:
    return lambda means: means[name]


def _scenarios(name: str | None, known: Collection[str], usual: Sequence[str]) -> tuple[str, ...]:
    return tuple(usual) if name is None else (checks.one_of("scenario", name, known),)


def _term(
    given: Given, words: str, sign: int, known: Collection[str], usual: Sequence[str]
) -> Term:
    """Text is a measure's name. It can have a scenario's name and a colon in front."""
    if isinstance(given, str):
        scenario, colon, measure = (part.strip() for part in given.rpartition(":"))
        where = _scenarios(scenario if colon else None, known, usual)
        return Term(words, where, of_measure(measure), sign)
    name, function = given if isinstance(given, tuple) and len(given) == 2 else (None, given)
    checks.function(words, function)
    return Term(words, _scenarios(name, known, usual), function, sign)


def _constraint(given: Given, number: int, known: Collection[str], usual: Sequence[str]) -> Term:
    if not isinstance(given, str):
        return _term(given, f"constraint {number}", -1, known, usual)
    found = _CONSTRAINT.fullmatch(given.strip())
    try:
        bound = float(found[3]) if found else math.nan
    except ValueError:
        bound = math.nan
    if not (found and math.isfinite(bound)):
        raise InputError(
            f'a constraint is written like "predictability <= 0.6", with <= or >=, not {given!r}.'
        )
    term = _term(found[1], given.strip(), 1 if found[2] == ">=" else -1, known, usual)
    return term._replace(bound=bound)


def goal_of(
    minimize: Given | None,
    maximize: Given | None,
    constraints: Given | Sequence[Given],
    worst_case: bool,
    known: Collection[str],
    usual: Sequence[str],
) -> Goal | None:
    """The user's goal, or None if it is the default one.

    A term that names none of the `known` scenarios is evaluated in the `usual` ones.
    """
    checks.truth("worst_case", worst_case)
    if minimize is not None and maximize is not None:
        raise InputError("give one objective: minimize or maximize. Make the other a constraint.")
    is_listed = isinstance(constraints, Sequence) and not isinstance(constraints, str)
    listed: list[Given] = list(constraints) if is_listed else [constraints]  # type: ignore[arg-type, list-item]
    if minimize is None and maximize is None and not (listed or worst_case):
        return None
    given = next(each for each in (minimize, maximize, "benefit") if each is not None)
    words = given.strip() if isinstance(given, str) else "the objective"
    objective = _term(given, words, 1 if minimize is None else -1, known, usual)
    limits = (_constraint(each, i, known, usual) for i, each in enumerate(listed, 1))
    return Goal(objective, tuple(limits), worst_case)


def default_goal(scenarios: Sequence[str]) -> Goal:
    return Goal(Term("benefit", tuple(scenarios), of_measure("benefit"), 1))
