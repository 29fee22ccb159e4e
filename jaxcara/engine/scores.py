"""The derivative of a trial's log probability in the numbers of its design.

Only the assignments' probabilities depend on those numbers. So a trial's *score* is the sum, over
its patients, of the derivative of the log probability of the arm that each got. One reverse pass
for each patient gives that in all the numbers at once, through the solver too.

The procedure's state is held fixed. That is wrong if the numbers act through the state, as they do
in an urn. The record also has what a caller needs in order to find that out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.plan import Plan
from jaxcara.engine.recorder import Assignment, Recorder
from jaxcara.engine.result import FinishedTrial
from jaxcara.hints import Floats
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import static, with_leaves

# An impossible arm counts as having this chance, so that a change in it shows in the information.
_LEAST_CHANCE = 1e-30


class Scores(NamedTuple):
    """Sums over one trial's patients. A list has an array for each differentiated leaf.

    Attributes:
        score: The derivative of `log_chance`.
        guessed: That of the highest probability, which the predictability adds up. Where the
            trial's end is found only afterwards, it has a row for each patient until then.
        log_chance: The log probability of the assignments.
        information: The variance that the score has along the recorder's `direction`.
        assignments: A number that differs if any assignment does.
    """

    score: list[Array]
    guessed: list[Array]
    log_chance: Array
    information: Array
    assignments: Array


def _pull_back(event: Assignment, positions: tuple[int, ...]) -> Callable[[Array], list[Array]]:
    """From weights on the arms, to the derivative of the probabilities' sum in these leaves."""

    def probabilities(numbers: list[Array]) -> Array:
        own = dict(zip(positions, numbers, strict=True))
        return event.probabilities_under(with_leaves(event.procedure, own))

    leaves = jax.tree.leaves(event.procedure)
    backward = jax.vjp(probabilities, [leaves[i] for i in positions])[1]
    # An unused branch can give NaN, as a solve does in the burn-in. Callers check the result.
    return lambda weights: [jnp.where(jnp.isfinite(x), x, 0) for x in backward(weights)[0]]


class PlainScoreRecorder(Recorder[Assignment, list[Array]]):
    """`Scores.score` alone, in a fraction of the time. The leaves have these `shapes`."""

    name = "score"

    positions: tuple[int, ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def init(self, plan: Plan, layout: Layout) -> list[Array]:
        return [jnp.zeros(shape) for shape in self.shapes]

    def update(self, record: list[Array], event: Assignment) -> list[Array]:
        is_drawn = jnp.arange(len(event.probabilities)) == event.arm
        chance = jnp.where(is_drawn, event.probabilities, 0).sum()
        terms = _pull_back(event, self.positions)(is_drawn / chance)
        return [total + term for total, term in zip(record, terms, strict=True)]


class ScoreRecorder(Recorder[Assignment, Scores]):
    """Differentiates in the design's leaves at these `positions`. `direction` has their shapes."""

    name = "scores"

    positions: tuple[int, ...] = static()
    direction: list[Floats]

    def init(self, plan: Plan, layout: Layout) -> Scores:
        zeros, zero = [jnp.zeros(jnp.shape(each)) for each in self.direction], jnp.zeros(())
        rows = (plan.rows,) if plan.execution.delivery.reads_log_at_end else ()
        return Scores(zeros, [jnp.zeros((*rows, *each.shape)) for each in zeros], zero, zero, zero)

    def update(self, record: Scores, event: Assignment) -> Scores:
        chances, pull_back = event.probabilities, _pull_back(event, self.positions)
        # The probabilities add up to 1, so the last arm's derivatives follow from the others'.
        others = [pull_back(row) for row in jnp.eye(len(chances))[:-1]]
        parts = [jnp.stack(part) for part in zip(*others, strict=True)]

        def weighted(weights: Array) -> list[Array]:
            return [jnp.tensordot(weights[:-1] - weights[-1], part, 1) for part in parts]

        is_drawn, is_likeliest = jnp.arange(len(chances)) == event.arm, chances == chances.max()
        chance = jnp.where(is_drawn, chances, 0).sum()
        along = sum(
            jnp.tensordot(part, step, jnp.ndim(step))
            for part, step in zip(parts, self.direction, strict=True)
        )
        along = jnp.append(along, -jnp.sum(along))
        added = Scores(
            weighted(is_drawn / chance),
            weighted(is_likeliest / is_likeliest.sum()),
            jnp.log(chance),
            (along**2 / jnp.maximum(chances, _LEAST_CHANCE)).sum(),
            event.arm * jnp.sqrt(2.0 + event.patient.number),
        )

        def add(total: Array, term: Array) -> Array:
            if total.ndim == term.ndim:
                return total + term
            return lax.dynamic_update_index_in_dim(total, term, event.patient.number, 0)

        summed: Scores = jax.tree.map(add, record, added)
        return summed

    def finish(self, trial: FinishedTrial, plan: Plan) -> FinishedTrial:
        """Later patients add only noise to the score, but they must not count as guessed."""
        if not plan.execution.delivery.reads_log_at_end:
            return trial
        is_enrolled, record = jnp.arange(plan.rows) < trial.data.assigned.sum(), self.of(trial)
        guessed = [jnp.tensordot(is_enrolled.astype(float), rows, 1) for rows in record.guessed]
        return trial._replace(
            records={**trial.records, self.name: record._replace(guessed=guessed)}
        )
