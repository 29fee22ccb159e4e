"""The numbers inside a design, each with what its owner declares of it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import Range, annotation_of, is_whole_number, range_in
from jaxcara.optimize.solution import Solver
from jaxcara.procedures.by_covariates import Wrapper
from jaxcara.procedures.procedure import Procedure
from jaxcara.targets.target import Target
from jaxcara.tracing.live import is_ours

# Internal field names, which are left out of a setting's name.
_INTERNAL = {
    *("best", "criterion", "formula", "function", "keywords"),
    *("replacement", "target", "terms", "value"),
}
# Fields of ours that describe the trial, and are not there to be tuned.
_NO_SETTINGS = {"distribution", "looks", "patients", "prior", "scenarios"}
# If these fields of ours are integers, they are a block's size or an urn's balls, and stay fixed.
_COUNTS = {"size", "initial"}


class Leaf(NamedTuple):
    """An array of a design that holds settings. `position` is its index among the leaves."""

    position: int
    stem: str
    array: np.ndarray
    of_target: bool
    is_built_in: bool
    is_whole: bool
    range: Range


class _Step(NamedTuple):
    """From a part to one of its children. `owners` are the classes or function that declare it."""

    name: str
    child: object
    owners: tuple[Callable[..., object], ...] = ()

    @property
    def is_built_in(self) -> bool:
        return any(map(is_ours, self.owners))

    @property
    def annotations(self) -> list[object]:
        return [annotation_of(owner, self.name) for owner in self.owners]


def _steps(part: object, name: str, is_users: bool) -> Iterator[_Step]:
    """The steps to a part's children, in the order of `jax.tree.leaves`. `name` is the part's.

    Entries of a user's own list are numbered from 0, and those of ours from 1.
    """
    if isinstance(part, Partial):
        yield _Step("", part.args)
        yield from (_Step(key, part.keywords[key], (part.func,)) for key in sorted(part.keywords))
        return
    for (key,), child in jax.tree.leaves_with_path(part, lambda node: node is not part):
        own = getattr(key, "name", getattr(key, "key", None))
        if isinstance(own, str):
            yield _Step(own, child, tuple(c for c in type(part).__mro__ if _declares(c, own)))
        elif is_users and hasattr(key, "idx"):
            yield _Step(str(key.idx), child)
        else:
            is_numbered = name in ("rules", "constraints") and hasattr(key, "idx")
            yield _Step(str(key.idx + 1) if is_numbered else "", child)


def _declares(cls: type, name: str) -> bool:
    if dataclasses.is_dataclass(cls):
        return name in {field.name for field in dataclasses.fields(cls)}
    return name in getattr(cls, "_fields", ())


def _paths(part: object, path: tuple[_Step, ...] = ()) -> Iterator[tuple[_Step, ...]]:
    declared = [step for step in path if step.owners]
    is_users = bool(declared) and not declared[-1].is_built_in
    for step in _steps(part, path[-1].name if path else "", is_users):
        if jax.tree_util.all_leaves([step.child]):
            yield (*path, step)
        else:
            yield from _paths(step.child, (*path, step))


def _leaf(position: int, path: tuple[_Step, ...]) -> Leaf | None:
    # A wrapper's settings are those of the procedure that the user wrote.
    while path[0].name == "inner" and Wrapper in path[0].owners:
        path = path[1:]
    array, named = np.asarray(path[-1].child), [step for step in path if step.name]
    *outer, last = named
    if array.dtype.kind not in "fi" or any(
        isinstance(step.child, Parameters | Solver)
        or (step.is_built_in and step.name in _NO_SETTINGS)
        for step in path
    ):
        return None
    if last.is_built_in and last.name in _COUNTS and array.dtype.kind == "i":
        return None
    words = [step.name for step in outer if step.name not in _INTERNAL]
    if not (last.is_built_in and last.name in _INTERNAL):
        words.append(last.name)
    if not words:
        return None
    first, annotations = path[0], last.annotations
    of_target = isinstance(first.child, Target) or (
        first.is_built_in and first.name == "replacement"
    )
    # A subclass that gives a field a new default keeps the range that its parent declared.
    declared = next(filter(None, map(range_in, annotations)), Range())
    is_whole = array.dtype.kind == "i" and not array.ndim and any(map(is_whole_number, annotations))
    return Leaf(position, ".".join(words), array, of_target, last.is_built_in, is_whole, declared)


def leaves_of(design: Procedure) -> list[Leaf]:
    """The target's come first. If the procedure has the same name, its own is `design.NAME`.

    A user's number that has the name of one of ours beside it is called `settings.NAME`.
    """
    found = [leaf for pair in enumerate(_paths(design)) if (leaf := _leaf(*pair))]
    ours = {(leaf.stem, leaf.of_target) for leaf in found if leaf.is_built_in}
    found = [
        leaf._replace(stem=f"settings.{leaf.stem}")
        if not leaf.is_built_in and (leaf.stem, leaf.of_target) in ours
        else leaf
        for leaf in found
    ]
    targets = [leaf for leaf in found if leaf.of_target]
    taken = {leaf.stem for leaf in targets}
    return targets + [
        leaf._replace(stem=f"design.{leaf.stem}") if leaf.stem in taken else leaf
        for leaf in found
        if not leaf.of_target
    ]
