"""Run elementwise steps together, as a few large kernels with many results each.

On a CPU, XLA makes a kernel for each value that it stores, and repeats shared arithmetic in every
one. But a reduction of several arrays is one operation with several results, and XLA fuses all that
leads to it into one loop. So a kernel here ends by summing its results over an axis of length one.
That changes no value: if XLA does not take the hint, the program is only slower.
"""

import bisect
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

# jaxlib 0.12 stops fusing at 96 operands. Our count of them is only close to its own. In 0.10,
# which has no limit, fewer kernels store fewer values between them.
_MOST_OPERANDS = 84 if jax.__version_info__ >= (0, 11) else 400


@dataclasses.dataclass(eq=False, slots=True)
class Step:
    """`function(*operands)`, not yet computed. An operand is a step or a value.

    An elementwise step has a `shape`, which is also that of each operand that is not a scalar.
    """

    function: Callable[..., Any]
    operands: Sequence[object]
    shape: tuple[int, ...] | None = None
    inputs: list["Step"] = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.inputs = [operand for operand in self.operands if isinstance(operand, Step)]


Readers = dict[Step, list[Step]]


def given(value: object) -> Step:
    """A value as a step, so that it counts among a kernel's operands."""
    return Step(lambda: value, [])


def compute(wanted: Sequence[object]) -> list[Array]:
    """The values of steps. Those that nothing wanted depends on are never computed."""
    results = Step(list, wanted)
    steps = _in_order(results.inputs, lambda step: True)
    readers: Readers = defaultdict(list)
    for step in [*steps, results]:
        for operand in step.inputs:
            readers[operand].append(step)
    stages = _stages([*steps, results], readers)
    groups: dict[tuple[int, bool, object], list[Step]] = defaultdict(list)
    for step in steps:
        groups[stages[step], step.shape is not None, step.shape].append(step)

    values: dict[Step, Array] = {}

    def value_of(operand: Any) -> Array:
        return values[operand] if isinstance(operand, Step) else operand

    for (_, is_elementwise, _), group in sorted(groups.items(), key=lambda item: item[0][:2]):
        if is_elementwise:
            for part in _narrow_parts(group, readers):
                kept = _kept(part, readers)
                values.update(zip(kept, _kernel(part, kept, value_of), strict=True))
        else:
            for step in group:
                values[step] = step.function(*map(value_of, step.operands))
    return list(map(value_of, wanted))


def _in_order(results: list[Step], admits: Callable[[Step], bool]) -> list[Step]:
    """The steps behind the results, depth first, each after its inputs."""
    done: dict[Step, None] = {}
    pending = results[::-1]
    while pending:
        missing = [step for step in pending[-1].inputs if step not in done and admits(step)]
        if missing:
            pending += missing[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def _kept(part: list[Step], readers: Readers) -> list[Step]:
    """The steps of a kernel whose values are read outside it, and so must be stored."""
    inside = set(part)
    return [step for step in part if not inside.issuperset(readers[step])]


def _narrow_parts(group: list[Step], readers: Readers) -> Iterator[list[Step]]:
    """Cut steps into runs that XLA will fuse whole."""

    def is_too_wide(length: int) -> bool:
        # XLA fuses from the results backward, and counts the operands that it has on the way.
        kept = _kept(group[:length], readers)
        operands = set(kept)
        for step in reversed(_in_order(kept, set(group[:length]).__contains__)):
            if len(operands) > _MOST_OPERANDS:
                break
            operands.remove(step)
            operands.update(step.inputs)
        return len(operands) > _MOST_OPERANDS

    while group:
        length = len(group)
        if is_too_wide(length):
            length = bisect.bisect(range(1, length), False, key=is_too_wide)
        yield group[:length]
        group = group[length:]


def _stages(steps: list[Step], readers: Readers) -> dict[Step, int]:
    """In each stage the other steps run first, and then one kernel for each shape.

    A step runs as late as it can, which leaves fewer values to store than as early.
    """
    stages: dict[Step, int] = {}
    for step in reversed(steps):
        before = (
            stages[reader] - (step.shape is not None and reader.shape is None)
            for reader in readers[step]
        )
        stages[step] = min(before, default=0)
    return stages


def _kernel(
    steps: list[Step], kept: list[Step], value_of: Callable[[object], Array]
) -> Sequence[Array]:
    shape: Any = steps[0].shape
    values: dict[int, Array] = {}

    def inside(operand: object) -> Array:
        if id(operand) not in values:
            value = value_of(operand)
            values[id(operand)] = lax.reshape(value, (*shape, 1)) if np.ndim(value) else value
        return values[id(operand)]

    for step in steps:
        values[id(step)] = step.function(*map(inside, step.operands))
    results = tuple(values[id(step)] for step in kept)
    if len(results) == 1:
        return [lax.optimization_barrier(lax.reshape(results[0], shape))]
    # Adding a negative zero is the one sum that keeps every float as it is.
    zeros = tuple(np.array(-0.0 if r.dtype.kind == "f" else 0, r.dtype) for r in results)
    return lax.reduce(results, zeros, _sums, (len(shape),))


def _sums(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(
        (lax.bitwise_or if x.dtype == bool else lax.add)(x, y)
        for x, y in zip(left, right, strict=True)
    )
