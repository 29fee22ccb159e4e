"""Every trial that a design can give, at once, by forward recursion over the counts.

The chance of ending in a state is a coefficient, which depends on the design alone, times the
likelihood. So one recursion serves every scenario.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.engine.chunks import in_order
from jaxcara.engine.finished import Finished
from jaxcara.engine.lattice import Lattice, Piece, lattice_of
from jaxcara.engine.trial import FLOAT32_ROUNDING, checked_choice, is_distribution
from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Floats, Parameters
from jaxcara.model.patient import Patient
from jaxcara.model.truth import Truth
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.batching import Batching
from jaxcara.tracing.pytrees import as_float64
from jaxcara.tracing.settings import own_settings, usable_cores

_LANES = 8 * 1025
_BLOCK = 2**16
_STRATUM = np.int32(0)


@dataclasses.dataclass(frozen=True)
class Outcomes:
    """A design's coefficient of each final state, and its derivatives in some directions.

    `totals` are the coefficients times the mean, over the ways to the state, of a `TrialState`'s
    counter. One that is missing is zero, or was not asked for.

    With a monitor, `stops` has such outcomes for the trials that end at each look, and their
    `monitor_state` by state. Nothing is left in the others.
    """

    lattice: Lattice
    coefficients: Floats
    slopes: list[Floats]
    totals: dict[str, Floats]
    stops: list["Outcomes"] = dataclasses.field(default_factory=list)
    monitor_state: Any = None


def data_of(params: Parameters, sizes: Any, ones: Any) -> TrialData:
    """In NumPy or in JAX."""
    average = ones / sizes.clip(1)
    tables = sizes, sizes, average, (sizes - ones) * average
    return TrialData(*tables, params.cost, params.grid, params.layout)


def _from_counts(design: Procedure, data: TrialData) -> Any:
    """A parent's word does not hold for a subclass that handles the state in its own way."""
    handlers = {"start", "choose", "lean", "record_assignment", "record_response"}
    for owner in type(design).__mro__:
        if "state_from_counts" in vars(owner):
            return design.state_from_counts(data)
        if handlers & vars(owner).keys():
            break
    return None


def _state(design: Procedure, params: Parameters, data: TrialData) -> Any:
    state = _from_counts(design, data)
    return design.start(TrialData.empty(params)) if state is None else state


def _forgets(design: Procedure, params: Parameters) -> bool:
    """Whether the state follows from the counts, or never changes."""
    answers: list[bool] = []

    def probe(design: Procedure, params: Parameters) -> None:
        data, zero = TrialData.empty(params), jnp.asarray(_STRATUM)
        patient = Patient(zero, zero)
        if _from_counts(design, data) is None:
            first = jax.tree.map(jnp.asarray, design.start(data))
            state = checked_choice(design, first, data, patient).state
            state = design.record_patient_assignment(state, data, patient, zero)
            state = design.record_patient_response(state, data, patient, zero, jnp.ones(()))
            answers.extend(
                a is b for a, b in zip(*map(jax.tree.leaves, (first, state)), strict=True)
            )

    with own_settings():
        jax.eval_shape(probe, *as_float64((design, params)))
    return all(answers)


def obstacle(design: Procedure, truth: Truth, patients: int) -> str | None:
    """What keeps a trial from exact results, if anything does."""
    layout = truth.params.layout
    found = {
        f"has {layout.arms} arms": layout.arms != 2,
        f"has a {layout.family.name} response": not layout.family.has_two_outcomes,
        "has covariates": layout.strata > 1,
        f"has {patients:,} patients": patients > checks.MAX_EXACT_PATIENTS,
        "resamples a table": truth.pool is not None,
        **{f"has {name}": True for name in truth.complications},
        "takes its responses in cohorts": design._cohort_size not in (None, 1),
    }
    reason = next((words for words, holds in found.items() if holds), None)
    if reason is None and (design.keeps_responses or not _forgets(design, truth.params)):
        return f"has a procedure, {type(design).__name__}, that remembers more than the counts"
    return reason


def wants_exact(
    exact: bool | None, design: Procedure, truths: Sequence[Truth], patients: int, most: int
) -> bool:
    """Refuse what cannot be exact. None leaves it to us: up to `most` patients, where it can."""
    if exact is not None:
        checks.truth("exact", exact)
    if exact is False or (exact is None and patients > most):
        return False
    reason = next(filter(None, (obstacle(design, truth, patients) for truth in truths)), None)
    if reason and exact:
        raise InputError(
            f"exact results need two arms, a binary response that is known at once, no covariates "
            f"and at most {checks.MAX_EXACT_PATIENTS} patients, but this trial {reason}. Simulate "
            "it."
        )
    return reason is None


def exact_but_for_looks(exact: bool | None, design: Procedure) -> bool | None:
    """For what needs the recursion's slopes, which do not pass through a look."""
    if design.monitoring is not None and exact:
        raise InputError("with looks, slopes and searches are simulated: leave out exact.")
    return exact if design.monitoring is None else False


def _chances(
    batching: Batching,
    design: Procedure,
    directions: list[Any],
    params: Parameters,
    counts: Array,
    enrolled: Array,
) -> Any:
    """For each state: the first arm's chance or NaN, whether a solve failed, and the slopes."""
    leaves, structure = jax.tree.flatten(design)
    reals = [i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]

    def one(own: list[Array]) -> Any:
        ones, zeros, others = (each.astype(float) for each in own)
        sizes = jnp.stack([ones + zeros, jnp.maximum(enrolled - ones - zeros, others)])
        data = data_of(params, sizes[None], jnp.stack([ones, others])[None])

        def chance(numbers: list[Array]) -> tuple[Array, Any]:
            given = dict(enumerate(leaves)) | dict(zip(reals, numbers, strict=True))
            tried = jax.tree.unflatten(structure, given.values())
            state, patient = (
                _state(tried, params, data),
                Patient(jnp.asarray(_STRATUM), enrolled.astype(jnp.int32)),
            )
            shares, _, converged = checked_choice(tried, state, data, patient)
            first = jnp.where(
                is_distribution(shares, FLOAT32_ROUNDING), shares[0] / shares.sum(), jnp.nan
            )
            return first.astype(float), jnp.logical_not(converged)

        numbers = [leaves[i] for i in reals]
        if not directions:
            return chance(numbers)

        def along(change: list[Array]) -> Any:
            return jax.jvp(chance, (numbers,), (change,), has_aux=True)

        changes = [jnp.stack([each[i] for each in directions]) for i in reals]
        first, slopes, failed = jax.vmap(along, out_axes=(None, 0, None))(changes)
        return first, failed, *slopes

    return batching.map(one, list(counts))


def outcomes(
    design: Procedure,
    params: Parameters,
    patients: int,
    directions: Sequence[list[Any]] = (),
    guesses: bool = False,
    threads: int | None = None,
    stopping_rule: StoppingRule | None = None,
) -> Outcomes:
    """A direction has an array for each of the design's leaves. Only the layout is read."""
    batching = Batching.of(params.layout.shape)
    lattice, fixed = lattice_of(patients), as_float64((batching, design, list(directions), params))
    with own_settings():
        fixed = jax.device_put(fixed)
        blank = np.zeros((3, _LANES), np.int16)
        program = batching.program(_chances).compile(*fixed, blank, 0.0)

    def chances(enrolled: int, piece: Piece) -> tuple[Any, ...]:
        counts = lattice.counts[:, piece.own]
        padded = np.zeros((3, -(-counts.shape[1] // _LANES) * _LANES), np.int16)
        padded[:, : counts.shape[1]] = counts
        with own_settings():
            chunks = np.split(padded, padded.shape[1] // _LANES, axis=1)
            found = [program(*fixed, chunk, float(enrolled)) for chunk in chunks]
        return (
            enrolled,
            piece,
            *(np.concatenate(each)[: counts.shape[1]] for each in zip(*found, strict=True)),
        )

    # Once glibc has freed so large a block, it keeps small ones for reuse. That halves the time.
    np.empty(2**24, np.int8)
    found = Outcomes(
        lattice,
        np.zeros(lattice.size),
        [np.zeros(lattice.size) for _ in directions],
        {"guessed": np.zeros(lattice.size)} if guesses else {},
    )
    found.coefficients[0] = 1
    for begin, end in itertools.pairwise(
        [0, *([patients] if stopping_rule is None else stopping_rule.counts)]
    ):
        tasks = ((n, piece) for n in range(begin, end) for piece in lattice.pieces(n))
        for step in in_order(chances, tasks, threads or usable_cores()):
            _advance(found, *step)
        if stopping_rule is not None:
            found.stops.append(_stopped(found, params, stopping_rule, len(found.stops)))
    return found


def _decided(data: TrialData, stopping_rule: StoppingRule, number: Array) -> Any:
    monitor_state = stopping_rule.after(stopping_rule.start(2), data, number)
    return monitor_state.goes_on, jnp.stack(
        [monitor_state.wins, monitor_state.dropped, monitor_state.worse]
    )


def _stopped(
    found: Outcomes, params: Parameters, stopping_rule: StoppingRule, number: int
) -> Outcomes:
    """Hold a look in every state that can be reached, and take out the trials that end."""
    lattice = found.lattice.after(int(stopping_rule.counts[number]))
    decided = Finished(_decided, params, found.lattice.patients, stopping_rule, np.int32(number))
    ends, flags = np.zeros(lattice.size, bool), np.zeros((lattice.size, 3, 2), bool)
    reached = np.flatnonzero(found.coefficients[: lattice.size])
    for block in (reached[i : i + _BLOCK] for i in range(0, len(reached), _BLOCK)):
        goes_on, flags[block] = decided(data_of(params, *lattice.tables(block)))
        ends[block] = ~goes_on

    def taken(table: Floats) -> Floats:
        own = table[: lattice.size] * ends
        table[: lattice.size] -= own
        return own

    blank: Any = [None] * len(MonitorState._fields)
    monitor_state = MonitorState(*blank)._replace(
        wins=flags[:, 0], dropped=flags[:, 1], worse=flags[:, 2]
    )
    totals = {name: taken(table) for name, table in found.totals.items()}
    return Outcomes(lattice, taken(found.coefficients), [], totals, monitor_state=monitor_state)


def _advance(
    found: Outcomes, enrolled: int, piece: Piece, first: Floats, failed: Any, *slopes: Floats
) -> None:
    lattice, own = found.lattice, found.coefficients[piece.own]
    if not np.isfinite(sum(each.sum() for each in (first, *slopes))):
        # A state that the design cannot reach may give anything.
        first, *reached = (np.where(own > 0, each, 0) for each in (first, *slopes))
        slopes = tuple(reached)
        if not np.isfinite(first).all():
            raise InputError(
                f"for patient {enrolled + 1} the procedure or its rule can give probabilities that "
                "are NaN, are negative or do not sum to 1."
            )
    second = 1 - first

    def send(table: Floats, arriving: Floats, moved: Any = None) -> None:
        parts = arriving * first, arriving * second
        lattice.advance(
            table, piece, *(parts if moved is None else (parts[0] + moved, parts[1] - moved))
        )

    if "unconverged" not in found.totals and failed.any() and own[failed].any():
        found.totals["unconverged"] = np.zeros(lattice.size)
    for name, table in found.totals.items():
        added = failed if name == "unconverged" else np.maximum(first, second)
        send(table, table[piece.own] + own * added)
    with np.errstate(invalid="ignore"):
        for table, slope in zip(found.slopes, slopes, strict=True):
            send(table, table[piece.own], own * slope)
    send(found.coefficients, own)
