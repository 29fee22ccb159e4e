"""Exact results: every trial that a design can give, by forward recursion over the counts.

A state of a two-arm binary trial is its four counts of ones and zeros. The probability of ending
in a state is a coefficient, which depends on the design alone, times the likelihood of one sequence
of responses with those counts. So one recursion for the coefficients serves every scenario.
`lattice.py` orders the states, and `exactness.py` says which trials qualify.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.engine.chunks import in_order
from jaxcara.engine.compiled_analysis import CompiledAnalysis, blank_data
from jaxcara.engine.exactness import state_from_counts
from jaxcara.engine.lattice import Lattice, Piece, lattice_of, states_below
from jaxcara.engine.trial import FLOAT32_ROUNDING, checked_choice, is_distribution
from jaxcara.errors import InputError
from jaxcara.hints import Bools, Floats, Values
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.batching import Batching, in_fixed_batches
from jaxcara.tracing.pytrees import as_float64, with_leaves
from jaxcara.tracing.settings import own_settings, usable_cores

LANES = 8 * 1025
_BLOCK = 2**16

# A change in the design's settings, with an array for each of its leaves.
Direction = Sequence[Values]
# For each state: the first arm's probability, whether a solve failed, and that probability's
# derivative in each direction.
_Allocation = tuple[Array, Array, list[Array]]


@dataclasses.dataclass(frozen=True)
class Outcomes:
    """A design's final states. Every table has an entry for each state of the lattice.

    Attributes:
        lattice: The states.
        coefficients: Times a state's likelihood, this is its probability.
        slopes: The coefficients' derivatives in each direction that was asked for.
        totals: For "guessed" and "unconverged", the coefficients times the mean of that count of
            `FinishedTrial` over the paths to the state. One that is missing is zero, or was not
            asked for.
        stops: With a monitor, the outcomes of the trials that end at each look. The tables above
            are then left empty.
        monitor_state: In one of those `stops`, the monitor's `wins`, `dropped` and `worse`.
        history: If it was asked for, each patient's coefficients and first arm's probabilities, in
            the states before that patient.
    """

    lattice: Lattice
    coefficients: Floats
    slopes: list[Floats]
    totals: dict[str, Floats]
    stops: list["Outcomes"] = dataclasses.field(default_factory=list)
    monitor_state: MonitorState | None = None
    history: list[Floats] = dataclasses.field(default_factory=list)

    @property
    def rejecting(self) -> Floats:
        """In one of the `stops`, the coefficients of only the states that reject the null."""
        assert self.monitor_state is not None
        return np.where(self.monitor_state.rejects, self.coefficients, 0)


def data_of(params: Parameters, sizes: Values, ones: Values) -> TrialData:
    """The data of binary trials with so many patients and ones in each cell."""
    average = ones / sizes.clip(1)
    squares = (sizes - ones) * average
    return blank_data(params).replace(
        assigned=sizes, observed=sizes, average=average, squares=squares
    )


def first_arms_chance(
    design: Procedure, params: Parameters, enrolled: Array, counts: Sequence[Array]
) -> tuple[Array, Array]:
    """Ask the design for the next patient in one state. Also say whether a solve failed.

    Invalid probabilities give NaN.
    """
    ones, zeros, others = (each.astype(float) for each in counts)
    sizes = jnp.stack([ones + zeros, jnp.maximum(enrolled - ones - zeros, others)])
    data = data_of(params, sizes[None], jnp.stack([ones, others])[None])
    if (state := state_from_counts(design, data)) is None:
        state = design.start(TrialData.empty(params))
    patient = Patient(jnp.int32(0), enrolled.astype(jnp.int32))
    shares, _, converged = checked_choice(design, state, data, patient)
    is_valid = is_distribution(shares, FLOAT32_ROUNDING)
    first = jnp.where(is_valid, shares[0] / shares.sum(), jnp.nan)
    return first.astype(float), jnp.logical_not(converged)


def _allocations(
    batching: Batching,
    design: Procedure,
    directions: list[Direction],
    params: Parameters,
    enrolled: Array,
    counts: list[Array],
) -> _Allocation:
    leaves = jax.tree.leaves(design)
    reals = {i: leaf for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)}

    def in_state(own: list[Array]) -> _Allocation:
        def chance(reals: dict[int, Array]) -> tuple[Array, Array]:
            return first_arms_chance(with_leaves(design, reals), params, enrolled, own)

        if not directions:
            return *chance(reals), []
        first, slopes, failed = jax.vmap(
            lambda change: jax.jvp(chance, (reals,), (change,), has_aux=True),
            out_axes=(None, 0, None),
        )({i: jnp.stack([each[i] for each in directions]) for i in reals})
        return first, failed, list(slopes)

    return batching.map(in_state, counts)


def exact_outcomes(
    spec: TrialSpec,
    directions: Sequence[Direction] = (),
    guesses: bool = False,
    threads: int | None = None,
    keeps_history: bool = False,
) -> Outcomes:
    """Run the recursion. It does not read the truth's means, so it holds in any scenario.

    Args:
        spec: The trial.
        directions: Those in which to differentiate. The trial must then have no monitor.
        guesses: Whether to add up the total "guessed".
        threads: The default is the number of cores.
        keeps_history: Whether to keep what `adjoint.py` needs.
    """
    params, rule = spec.truth.params, spec.stopping_rule
    batching, lattice = Batching.of(params.layout.shape), lattice_of(spec.patients)
    with own_settings():
        fixed = jax.device_put(as_float64((batching, spec.design, list(directions), params)))
        blank = list(np.zeros((3, LANES), np.int16))
        program = batching.program(_allocations).compile(*fixed, 0.0, blank)

    def allocate(
        enrolled: int, piece: Piece
    ) -> tuple[int, Piece, tuple[Floats, Bools, list[Floats]]]:
        counts = list(lattice.counts[:, piece.own])
        compiled = functools.partial(program, *fixed, float(enrolled))
        return enrolled, piece, in_fixed_batches(compiled, counts, LANES)

    # Once glibc has freed so large a block, it keeps small ones for reuse. That halves the time.
    np.empty(2**24, np.int8)
    found = Outcomes(
        lattice,
        np.zeros(lattice.size),
        [np.zeros(lattice.size) for _ in directions],
        {"guessed": np.zeros(lattice.size)} if guesses else {},
    )
    found.coefficients[0] = 1
    if keeps_history:
        found.history.extend(np.empty((2, states_below(n + 1))) for n in range(spec.patients))
    ends = [spec.patients] if rule is None else rule.counts
    for begin, end in itertools.pairwise([0, *ends]):
        tasks = ((n, piece) for n in range(begin, end) for piece in lattice.pieces(n))
        for enrolled, piece, allocation in in_order(allocate, tasks, threads or usable_cores()):
            _advance(found, enrolled, piece, *allocation)
        if rule is not None:
            found.stops.append(_stopped(found, params, rule, len(found.stops)))
    return found


def _decided(data: TrialData, rule: StoppingRule, look: Array) -> tuple[Array, Array]:
    state = rule.after(rule.start(2), data, look)
    return state.goes_on, jnp.stack([state.wins, state.dropped, state.worse])


def _stopped(found: Outcomes, params: Parameters, rule: StoppingRule, look: int) -> Outcomes:
    """Hold a look in every state that can be reached, and take out the trials that end."""
    lattice = found.lattice.after(int(rule.counts[look]))
    decided = CompiledAnalysis(_decided, params, found.lattice.patients, rule, np.int32(look))
    ends, flags = np.zeros(lattice.size, bool), np.zeros((lattice.size, 3, 2), bool)
    reached = np.flatnonzero(found.coefficients[: lattice.size])
    for block in (reached[i : i + _BLOCK] for i in range(0, len(reached), _BLOCK)):
        goes_on, flags[block] = decided(data_of(params, *lattice.tables(block)))
        ends[block] = ~goes_on

    def take_out(table: Floats) -> Floats:
        ended = table[: lattice.size] * ends
        table[: lattice.size] -= ended
        return ended

    # There are millions of states, so only the fields that are read are kept.
    fields = dict.fromkeys(MonitorState._fields)
    fields["wins"], fields["dropped"], fields["worse"] = flags.swapaxes(0, 1)
    totals = {name: take_out(table) for name, table in found.totals.items()}
    coefficients = take_out(found.coefficients)
    return Outcomes(
        lattice, coefficients, [], totals, monitor_state=MonitorState._make(fields.values())
    )


def _advance(
    found: Outcomes, enrolled: int, piece: Piece, first: Floats, failed: Bools, slopes: list[Floats]
) -> None:
    """Enrol one more patient in a piece's states, given what `_allocations` found in them."""
    lattice, own = found.lattice, found.coefficients[piece.own]
    if not np.isfinite(sum(each.sum() for each in (first, *slopes))):
        # In a state that it cannot reach, a design may give anything.
        first, *slopes = (np.where(own > 0, each, 0) for each in (first, *slopes))
        if not np.isfinite(first).all():
            raise InputError(
                f"for patient {enrolled + 1} the procedure or its rule can give probabilities that "
                "are NaN, are negative or do not sum to 1."
            )
    if found.history:
        found.history[enrolled][:, piece.own] = own, first
    second = 1 - first
    if "unconverged" not in found.totals and failed.any() and own[failed].any():
        found.totals["unconverged"] = np.zeros(lattice.size)
    for name, table in found.totals.items():
        added = failed if name == "unconverged" else np.maximum(first, second)
        total = table[piece.own] + own * added
        lattice.advance(table, piece, total * first, total * second)
    with np.errstate(invalid="ignore"):
        for table, slope in zip(found.slopes, slopes, strict=True):
            # This is the product rule, where the second arm's slope is minus the first's.
            before, moved = table[piece.own], own * slope
            lattice.advance(table, piece, before * first + moved, before * second - moved)
    lattice.advance(found.coefficients, piece, own * first, own * second)
