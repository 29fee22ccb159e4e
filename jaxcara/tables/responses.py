"""Read a response from a table's columns.

Kinds of response differ in how a table holds them. A measurement is one column of numbers, a
binary response may be any two words, and a survival time needs a second column that says which
times are censored. A `ResponseReader` holds all such differences, and `reader_for` picks the one
for a family. No other file that reads tables asks what kind of response it has, so a new kind is a
subclass here and a line in `reader_for`.

Example:
    >>> from jaxcara.tables.responses import Column, Options, reader_for
    >>> reader = reader_for(jc.Scenario([[0.5, 0.5]], response="binary").params.layout.family)
    >>> column = Column("cured", ["yes", "No", ""], rows=[2, 3, 4], separator=",")
    >>> reader.responses(column, Options())
    array([ 1.,  0., nan])
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError, with_article
from jaxcara.hints import Floats
from jaxcara.model.families import Family
from jaxcara.model.labels import Levels, label_key
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.sample import EXPOSURES, count_and_exposure, with_exposure
from jaxcara.model.scenario import Scenario
from jaxcara.model.survival.censoring import signed, unsigned
from jaxcara.tables import suspects, times, values
from jaxcara.tables.events import event_doubts, events_of, marks_of
from jaxcara.tables.options import Options
from jaxcara.tables.sheet import Column, Header, Sheet, some_rows

# The key under which a `Sheet` has a response's second column.
FURTHER = "=further"
_EXPOSURE = "exposure"
_LIKE_EXPOSURE = re.compile(
    r"time|duration|follow|expos|offset|^(\w+[_ .])?(years|months|weeks|days)$"
)
_HARM = re.compile(
    r"death|died|dead|mortal|pain|relaps|recurr|infect|fail|complicat|advers|toxic|seizure|stroke"
)


@dataclasses.dataclass(frozen=True)
class ResponseReader:
    """Reads responses that are complete numbers. Other kinds override what differs.

    Throughout, a missing response is NaN. `events` is 1 for each time that ends in an event and 0
    for each that is censored, or None if no column says.
    """

    family: Family
    # Whether a table must say which of its times are censored.
    needs_event_column = False

    def responses(self, column: Column, options: Options) -> Floats:
        """Convert the column, and refuse a value that the family cannot have."""
        if options.success or options.failure:
            raise InputError(
                f"success applies to a binary response, not {with_article(self.family.name)} one."
            )
        found = values.numbers(column, options.decimal)
        self._check_range(column, found)
        return found

    def _check_range(self, column: Column, found: Floats) -> None:
        family = self.family
        is_wrong = (found < 0) | (found % 1 > 0) if family.is_count else found <= 0
        if is_wrong.any() and not family.has_sd:
            index, need = is_wrong.argmax(), "a count" if family.is_count else "above 0"
            raise column.at(
                index,
                f"{with_article(family.name)} response must be {need}, "
                f"not {column.cells[index]!r}.",
            )

    def further_columns(self, header: Header, options: Options, used: Sequence[str]) -> list[str]:
        """The name of any second column that belongs to the response."""
        if options.exposure is not None:
            raise InputError(
                "exposure applies to a negative-binomial response, "
                f"not {with_article(self.family.name)} one."
            )
        return []

    def overlooked(self, header: Header, options: Options, used: Sequence[str]) -> list[str]:
        """Notes on columns that were not read, and perhaps should have been."""
        return []

    def completed(self, table: Sheet, options: Options, responses: Floats) -> Floats:
        """The responses, with what that column adds."""
        return responses

    def doubts(self, table: Sheet, options: Options, responses: Floats) -> Iterator[str]:
        """Notes on values that may not mean what they were read as."""
        yield from suspects.missing_codes(table.columns[options.response], responses, options)
        yield from event_doubts(table, options)

    def encoded(self, responses: Floats, events: Floats | None) -> Floats:
        """One number for each patient, as the engine carries it."""
        if events is not None and (count := int(((events == 0) & ~np.isnan(responses)).sum())):
            raise InputError(
                f"{count:,} of its times are censored, by the column of events or CNSR. For those, "
                'the study needs response = "survival".'
            )
        return responses

    # A running trial.

    def pending_notes(self, column: Column, responses: Floats, options: Options) -> Iterable[str]:
        """Notes on empty cells, which are read as responses that are still to come."""
        return ()

    # Reads the column of dates of enrolment and, if there is one, that of responses.
    timeline = staticmethod(times.response_timeline)

    def spacing(self, responses: Floats) -> float:
        """The time between patients, in a table without dates."""
        return 1.0

    # An earlier trial.

    def direction_doubts(self, name: str) -> Iterable[str]:
        """A note if the column's name suggests that a higher response is not better."""
        if _HARM.search(label_key(name)):
            yield (
                f"{name!r} sounds like a harm, yet more of it is taken as better. Pass "
                "--better lower if less is."
            )

    def sample_events(self, table: Sheet, responses: Floats, options: Options) -> Floats | None:
        """The events that estimates must allow for, or None if every response is complete."""
        events = events_of(table, options, responses)
        return None if events is None or events[~np.isnan(responses)].all() else events

    def check_estimable(self, responses: Floats, events: Floats | None) -> None:
        """Refuse a sample from which the family's means cannot be estimated."""
        if events is not None and not self.family.has_constant_hazard:
            raise InputError(
                "censored times are a survival response, "
                f"and not {with_article(self.family.name)} one."
            )

    def censoring_note(self, table: Sheet, events: Floats | None) -> str | None:
        """A note if the table has censored times, which the fitted scenario will not have."""
        column = marks_of(table)[0]
        if events is None or column is None:
            return None
        return (
            f"By {column.name!r}, {(events == 0).sum():,} times are censored. A mean is the time "
            "at risk over the events. A simulated trial sees every time in full, so read its "
            "patients as events."
        )

    def misfit(
        self, cells: NDArray[np.int_], responses: Floats, events: Floats | None
    ) -> str | None:
        """How the responses within cells depart from the family, if they do."""
        return suspects.misfit(self.family.name, cells, responses)

    def fit_cell(self, encoded: Floats) -> dict[str, float]:
        """Estimate one cell's arguments of `scenario`."""
        return {"mean": encoded.mean(), "sd": encoded.std()}

    def scenario(self, mean: Floats, sd: Floats | None = None, **settings: object) -> Scenario:
        """The scenario with these estimates, each `[strata, arms]`."""
        family = self.family
        build: Callable[..., Scenario] = Scenario
        response = family.name if family.is_built_in else family
        return build(mean, sd if family.has_sd else None, response=response, **settings)


class BinaryReader(ResponseReader):
    """Reads any two words or codes as 0 and 1."""

    responses = staticmethod(values.binary)
    pending_notes = staticmethod(suspects.pending_or_flag)

    def doubts(self, table: Sheet, options: Options, responses: Floats) -> Iterator[str]:
        column = table.columns[options.response]
        if not options.failure and (zeros := values.failures(column, options)):
            yield f"These responses count as 0: {', '.join(zeros)}. --failure names them."

    def sample_events(self, table: Sheet, responses: Floats, options: Options) -> Floats | None:
        suspects.refuse_flag(table.columns[options.response], responses, options)
        return super().sample_events(table, responses, options)


class SurvivalReader(ResponseReader):
    """Reads times, with a column that says which end in an event."""

    needs_event_column = True

    def _check_range(self, column: Column, found: Floats) -> None:
        for index in np.flatnonzero(found < 0):
            raise column.at(index, f"a time cannot be negative, as {column.cells[index]!r} is.")

    def encoded(self, responses: Floats, events: Floats | None) -> Floats:
        return signed(responses, True if events is None else events > 0)

    def pending_notes(self, column: Column, responses: Floats, options: Options) -> Iterable[str]:
        if rows := column.rows_where(np.isnan(responses)):
            yield (
                f"No time is given in {some_rows(rows)}, so none counts. For a patient who is "
                "still followed, give the time so far, as censored."
            )

    timeline = staticmethod(times.follow_up_timeline)

    def spacing(self, responses: Floats) -> float:
        # Each patient has then left before the next one comes.
        return 2 * np.nanmax(responses, initial=0) or 1

    def direction_doubts(self, name: str) -> Iterable[str]:
        # A longer time to a harm is better.
        return ()

    def sample_events(self, table: Sheet, responses: Floats, options: Options) -> Floats:
        events = events_of(table, options, responses)
        return np.ones(len(responses)) if events is None else events

    def check_estimable(self, responses: Floats, events: Floats | None) -> None:
        if not responses.any():
            raise InputError("every time is 0, so no hazard can be estimated.")

    def censoring_note(self, table: Sheet, events: Floats | None) -> None:
        return None

    def misfit(
        self, cells: NDArray[np.int_], responses: Floats, events: Floats | None
    ) -> str | None:
        assert events is not None
        return suspects.changing_hazard(cells, responses, events)

    def fit_cell(self, encoded: Floats) -> dict[str, float]:
        """The mean is the time at risk over the events, or over half of one if there is none."""
        time, is_event = unsigned(encoded)
        exposure = max(time.sum(), 1e-6)
        return {
            "mean": exposure / max(is_event.sum(), 0.5),
            "dropout": (~is_event).sum() / exposure,
        }

    def scenario(self, mean: Floats, sd: Floats | None = None, **settings: object) -> Scenario:
        build: Callable[..., Scenario] = Scenario.survival
        return build(np.log(2) * mean, **settings)


@dataclasses.dataclass(frozen=True)
class LikelihoodReader(ResponseReader):
    """Reads a likelihood's categories by their names, or its numbers with any exposures."""

    model: Likelihood

    def responses(self, column: Column, options: Options) -> Floats:
        if not self.model.categories or options.success or options.failure:
            return super().responses(column, options)
        places = values.level_indices(column, Levels("category", self.model.categories), True)
        return np.where(places < 0, np.nan, places)

    def _check_range(self, column: Column, found: Floats) -> None:
        for index in np.flatnonzero(((found < 0) | (found % 1 > 0)) & self.model.is_count):
            raise column.at(
                index, f"a {self.model.name} response must be a count, not {column.cells[index]!r}."
            )

    def further_columns(self, header: Header, options: Options, used: Sequence[str]) -> list[str]:
        if not self.model._has_exposure:
            return super().further_columns(header, options, used)
        if options.exposure is None:
            return [_EXPOSURE] if _EXPOSURE in header.unused(used) else []
        return [] if label_key(options.exposure) == "none" else [options.exposure]

    def overlooked(self, header: Header, options: Options, used: Sequence[str]) -> list[str]:
        if not self.model._has_exposure or options.exposure or _EXPOSURE in used:
            return []
        return [
            f"Every count is taken over the same time. If {header.spelt(key)!r} has the times at "
            "risk, name it with --exposure. Otherwise --exposure none silences this."
            for key in filter(_LIKE_EXPOSURE.search, header.unused(used))
        ][:1]

    def completed(self, table: Sheet, options: Options, responses: Floats) -> Floats:
        if (column := table.columns.get(FURTHER)) is None:
            return responses
        times, (least, most) = values.numbers(column, options.decimal), EXPOSURES
        for index in np.flatnonzero(~((least <= times) & (times <= most)) & ~np.isnan(responses)):
            raise column.at(
                index,
                f"a count needs an exposure from {least:g} to {most:g}, not "
                f"{column.cells[index]!r}. For a patient who was never at risk, give no count.",
            )
        return with_exposure(responses, np.where(np.isnan(responses), 1, times))

    def doubts(self, table: Sheet, options: Options, responses: Floats) -> Iterator[str]:
        if not self.model.categories:
            yield from super().doubts(table, options, count_and_exposure(self.model, responses)[0])
        if (column := table.columns.get(FURTHER)) is not None:
            times = values.numbers(column, options.decimal)
            yield from suspects.missing_codes(column, times, options)

    def misfit(self, cells: NDArray[np.int_], responses: Floats, events: Floats | None) -> None:
        return None

    def scenario(self, mean: Floats, sd: Floats | None = None, **settings: object) -> Scenario:
        """The model's own keys are among the arguments."""
        given = {"mean": mean, **settings}
        keys = {key: given.pop(key, None) for each in self.model._scenario_keys for key in each}
        given.pop("mean", None)
        return Scenario._of_model(self.model, keys, given)


def reader_for(family: Family) -> ResponseReader:
    if family.likelihood is not None:
        return LikelihoodReader(family, family.likelihood)
    if family.is_censored:
        return SurvivalReader(family)
    return (BinaryReader if family.has_two_outcomes else ResponseReader)(family)
