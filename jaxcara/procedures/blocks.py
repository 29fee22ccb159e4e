"""Permuted blocks."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Ints, Rows, Setting, Values, default
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, Parameters, checked_covariates, margin_row, pooled_over
from jaxcara.model.ranges import POSITIVE
from jaxcara.procedures.margins import scope_covariates
from jaxcara.procedures.procedure import Choice, Procedure, checked_scope
from jaxcara.targets.classical import checked_ratio, fixed, ratio_shares
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import Module, static

_MOST_RANDOM_PLACES = 256


class RandomSizes(Module):
    """Sizes that are equally likely. A *place* is one position in a block of one of them."""

    _description = "{sizes} (at random)"

    sizes: tuple[int, ...] = static()

    @property
    def places(self) -> tuple[Ints, Ints]:
        """Each place's size of block, and its position in it from 0."""
        return np.repeat(self.sizes, self.sizes), np.concatenate(list(map(np.arange, self.sizes)))

    @property
    def fresh(self) -> Floats:
        """The probability of each place at the start of a block."""
        return (self.places[1] == 0) / len(self.sizes)

    def _lengths(self, shares: Array) -> Values:
        """A block lacks the places of the arms that have left, whose shares are 0."""
        return (self.places[0] * shares.sum()).round()

    def joint(self, chances: Array, counts: Array, shares: Array) -> Array:
        """The probability of each place and of the arm that comes next."""
        end = counts.sum() - self.places[1] + self._lengths(shares)
        left = ((end[:, None] * shares / shares.sum()).round() - counts).clip(0)
        return chances[:, None] * left / left.sum(1, keepdims=True).clip(1)

    def after(self, chances: Array, with_arm: Array, shares: Array) -> Array:
        """The probability of each place, once an arm has been drawn: a column of `joint`."""
        # A real history may have broken the blocks, and then says nothing of the place.
        chances = jnp.where(with_arm.sum() > 0, with_arm, chances)
        chances, is_last = chances / chances.sum(), self.places[1] == self._lengths(shares) - 1
        return jnp.roll(chances * ~is_last, 1) + (chances * is_last).sum() * self.fresh


class _Blocks(NamedTuple):
    """A row for each run of blocks.

    Attributes:
        counts: Its patients on each arm, or None where `data.assigned` has the same.
        chances: With random sizes, the probability that it has reached each place.
    """

    counts: Array | None
    chances: Array | None


class PermutedBlock(Procedure[_Blocks]):
    """Each block of `size` patients holds the arms in their ratio, in a random order.

    A random size leaves no record. The probabilities here are those given the arms so far, which
    makes the same trials and lets a real one be replayed.

    Args:
        size: The patients in a block, or a list of sizes from which each block's is drawn. A size
            must divide in the ratio.
        ratio: A number for each arm. The default is equal.
        by: Whether each "stratum" has its own blocks, or the "trial" has one run of them. Or a
            list of the covariates to stratify by.

    Example:
        >>> design = jc.procedures.PermutedBlock(6, ratio=[2, 1])
        >>> jc.simulate(design, jc.Scenario([[1, 0]]), patients=60)["patients"].mean
        array([[40., 20.]])
    """

    _description = "Permuted blocks of {size} patients {by}, {ratio}."
    is_local = True
    _reads_responses = False

    size: Setting[int | Sequence[int]]
    ratio: Annotated[Setting[Rows | None], POSITIVE] = default(None)
    by: str | Sequence[str | int] = static(default="stratum")

    def __post_init__(self) -> None:
        is_scope = isinstance(self.by, str)
        self._set(
            size=_checked_size(self.size),
            ratio=checked_ratio(self.ratio, max_ndim=1),
            by=checked_scope(self.by) if is_scope else checked_covariates("by", self.by),
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.size.sizes if isinstance(self.size, RandomSizes) else (self.size,)

    @property
    def ignores_cells(self) -> bool:
        return self.ignores_responses and self.by != "stratum"

    def check(self, params: Parameters) -> None:
        ratio_shares(self.ratio, params.layout)
        ratio = np.ones(params.layout.arms) if self.ratio is None else self.ratio
        for size in self.sizes:
            places = size * ratio / ratio.sum()
            if abs(places - places.round()).max() > 1e-9:
                shown = ":".join(f"{part:g}" for part in ratio)
                raise InputError(f"a block of {size} patients cannot be split {shown}.")

    def for_trial(self, params: Parameters) -> Procedure:
        super().for_trial(params)
        is_scope = isinstance(self.by, str)
        return self if is_scope else self.replace(by=params.layout.positions("by", self.by))

    def _covariates(self, layout: Layout) -> tuple[int, ...]:
        if isinstance(self.by, str):
            return scope_covariates(layout, self.by)
        return layout.traced_positions("by", self.by)

    def start(self, data: TrialData) -> _Blocks:
        counts = pooled_over(data.assigned, data.layout, self._covariates(data.layout))
        is_random = isinstance(self.size, RandomSizes)
        chances = jnp.tile(self.size.fresh, (len(counts), 1)) if is_random else None
        return _Blocks(None if self.by == "stratum" and data.active is None else counts, chances)

    def record_drop(self, state: _Blocks, data: TrialData) -> _Blocks:
        return self.start(data.replace(assigned=0 * data.assigned))

    def state_from_counts(self, data: TrialData) -> _Blocks | None:
        return None if isinstance(self.size, RandomSizes) else _Blocks(None, None)

    def _own(self, state: _Blocks, data: TrialData, stratum: Array) -> tuple[Array, Array, Array]:
        """The row of this patient's run of blocks, its patients, and the arms' target shares."""
        row = margin_row(data.layout, self._covariates(data.layout), stratum)
        counts = data.assigned if state.counts is None else state.counts
        return row, counts[row], data.of_active(ratio_shares(self.ratio, data.layout)[0])

    def choose(self, state: _Blocks, data: TrialData, stratum: Array) -> Choice[_Blocks]:
        row, counts, shares = self._own(state, data, stratum)
        if state.chances is None:
            places = jnp.round(self.size * shares)
            blocks = jnp.floor((counts.sum() + 0.5) / places.sum()) + 1
            # The clip matters only for a real history that broke a block.
            left = (blocks * places - counts).clip(0)
        else:
            left = self.size.joint(state.chances[row], counts, shares).sum(0)
        return Choice(left / left.sum(), state)

    def record_assignment(
        self, state: _Blocks, data: TrialData, stratum: Array, arm: Array
    ) -> _Blocks:
        if state.counts is not None:
            row = self._own(state, data, stratum)[0]
            state = state._replace(counts=data.added(state.counts, row, arm, 1))
        if state.chances is None:
            return state
        row, counts, shares = self._own(state, data, stratum)
        before, chances = counts - (jnp.arange(len(counts)) == arm), state.chances[row]
        chances = self.size.after(chances, self.size.joint(chances, before, shares)[:, arm], shares)
        return state._replace(chances=state.chances.at[row].set(chances))

    def aim(self) -> Target:
        return fixed(self.ratio)


def _checked_size(size: Any) -> int | RandomSizes:
    if isinstance(size, RandomSizes):
        return size
    listed = list(size) if isinstance(size, list | tuple | range) or np.ndim(size) else [size]
    sizes = tuple(checks.whole("size", each, 2, checks.MAX_PATIENTS) for each in listed)
    if len(sizes) == 1:
        return sizes[0]
    if not 0 < sum(sizes) <= _MOST_RANDOM_PLACES:
        raise InputError(
            f"size must list sizes that add up to at most {_MOST_RANDOM_PLACES}, not {listed}."
        )
    return RandomSizes(sizes)
