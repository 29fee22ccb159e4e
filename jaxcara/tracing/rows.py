"""Follow the rows of a table, such as the strata, through one traced equation.

If row i of a result needs only row i of the operands, the rows can be handled apart. The solver
uses that to split a Hessian by strata (`optimize/sums.py`), and the unroller to keep a long axis
whole. In this file, `axes` says where each operand has its rows: an axis, or None if it has none.
"""

import math
from collections.abc import Sequence

from jax.extend.core import JaxprEqn

from jaxcara.tracing.array_rules import ELEMENTWISE
from jaxcara.tracing.jaxprs import avals

Axes = Sequence[int | None]

_IN_PLACE = ELEMENTWISE | {"add_any", "copy", "stop_gradient"}
_REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()  # noqa: SIM905
)


def long_axis(shape: Sequence[int], length: int | None) -> int | None:
    """The one axis of that length, if there is just one."""
    return list(shape).index(length) if length and list(shape).count(length) == 1 else None


def _only(axes: Axes) -> int | None:
    """The axis that all operands with rows agree on, if they do."""
    found = set(axes) - {None}
    return found.pop() if len(found) == 1 else None


def _without(axis: int, removed: Sequence[int]) -> int | None:
    """Where an axis is after others have been removed, unless it is among them."""
    return None if axis in removed else axis - sum(other < axis for other in removed)


def _in_product(equation: JaxprEqn, axes: Axes) -> int | None:
    """`axis_after` for a product, whose axes are the batch's, then each side's unsummed ones."""
    summed, batch = equation.params["dimension_numbers"]
    first_free, places = len(batch[0]), []
    for side, (axis, aval) in enumerate(zip(axes, avals(equation.invars), strict=True)):
        if axis in summed[side]:
            return None
        free = [each for each in range(aval.ndim) if each not in (*summed[side], *batch[side])]
        if axis is not None:
            places.append(
                first_free + free.index(axis) if axis in free else batch[side].index(axis)
            )
        first_free += len(free)
    return _only(places)


def axis_after(equation: JaxprEqn, axes: Axes) -> int | None:
    """The results' axis of rows, if their row i needs only row i of the operands, or else None."""
    name, params = equation.primitive.name, equation.params
    if name == "dot_general":
        return _in_product(equation, axes)
    if (axis := _only(axes)) is None or name in _IN_PLACE:
        return axis
    shape, results = avals(equation.invars)[axes.index(axis)].shape, avals(equation.outvars)
    if name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if name in _REDUCTIONS or name == "squeeze":
        return _without(axis, params["dimensions" if name == "squeeze" else "axes"])
    if name == "unstack":
        return _without(axis, [params["axis"]])
    if name == "stack":
        return axis + (axis >= params["axis"])
    if name == "transpose":
        return list(params["permutation"]).index(axis)
    if name == "reshape":
        order, new = list(params["dimensions"] or range(len(shape))), results[0].shape
        before = math.prod(shape[i] for i in order[: order.index(axis)])
        fits = (i for i, size in enumerate(new) if size == shape[axis])
        return next((i for i in fits if math.prod(new[:i]) == before), None)
    if name == "pad":
        stays = not any(params["padding_config"][axis])
    elif name == "rev":
        stays = axis not in params["dimensions"]
    elif name == "cumsum":
        stays = axis != params["axis"]
    else:
        is_cut = name in ("concatenate", "slice", "dynamic_slice", "split", "tile")
        stays = is_cut and all(result.shape[axis] == shape[axis] for result in results)
    return axis if stays else None


def is_sum_of_rows(equation: JaxprEqn, axes: Axes) -> bool:
    """Whether the result is a sum over the rows, whose term i needs only row i."""
    if equation.primitive.name != "dot_general":
        return equation.primitive.name == "reduce_sum" and axes[0] in equation.params["axes"]
    return any(
        all(axis in (None, summed) for axis, summed in zip(axes, pair, strict=True))
        for pair in zip(*equation.params["dimension_numbers"][0], strict=True)
    )
