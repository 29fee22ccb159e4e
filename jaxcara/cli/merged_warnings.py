"""A command's warnings, merged so that each is said once.

A study has several designs and scenarios, and the same warning often comes from many of them.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcara.report.analysis_words import listed

_NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")


class Place(NamedTuple):
    """The design, and any scenario, that an error or a warning is about."""

    design: str
    scenario: str | None = None

    def __str__(self) -> str:
        return _keys([self])


def _keys(places: Sequence[Place]) -> str:
    """Name some places by their keys in the study. Designs that share scenarios are grouped."""
    scenarios_of: dict[str, list[str]] = {}
    for design, scenario in dict.fromkeys(places):
        own = scenarios_of.setdefault(f"designs.{design}", [])
        if scenario is not None:
            own.append(f"scenarios.{scenario}")
    designs_of: dict[str, list[str]] = {}
    for design, scenarios in scenarios_of.items():
        designs_of.setdefault(listed(scenarios), []).append(design)
    return "; ".join(
        ", ".join(filter(None, [listed(designs), scenarios]))
        for scenarios, designs in designs_of.items()
    )


def merged(study: str, warnings: Sequence[tuple[Place, str]]) -> Iterator[str]:
    """The lines to print.

    Equal warnings become one line, which names all their places. One that differs from an earlier
    one only in its numbers follows it on an indented line, without the sentences that they share.
    """
    kinds: dict[str, dict[str, list[Place]]] = {}
    for place, text in warnings:
        kinds.setdefault(_NUMBER.sub("0", text), {}).setdefault(text, []).append(place)
    for places_of in kinds.values():
        first, *others = places_of
        yield f"warning: {study}: {_keys(places_of[first])}: {first}"
        already_said = _SENTENCE_END.split(first)
        for text in others:
            new = [each for each in _SENTENCE_END.split(text) if each not in already_said]
            yield f"  also {_keys(places_of[text])}: {' '.join(new) or text}"
