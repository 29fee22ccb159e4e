"""Check that the unroller understands a traced function, and find the arrays to leave whole."""

import math
from collections.abc import Iterator

from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxcara.tracing.array_rules import ELEMENTWISE, RULES
from jaxcara.tracing.grids import LONGEST_AXIS, Unrolling
from jaxcara.tracing.jaxprs import called, is_plain_loop

_WRITES = ("scatter", "scatter-add", "dynamic_update_slice")
# The parameters that the rules know. One that a later JAX adds could change what a primitive means.
_PARAMETERS = frozenset(
    """accuracy axes axis body_jaxpr body_nconsts broadcast_dimensions cond_jaxpr cond_nconsts
    dimension dimension_numbers dimensions dtype fill_value index_dtype indices_are_sorted
    limit_indices mode new_dtype new_sizes out_dtype out_sharding padding_config permutation
    precision preferred_element_type reps reverse rounding_method shape sharding sizes slice_sizes
    start_indices strides unique_indices update_consts update_jaxpr weak_type y""".split()  # noqa: SIM905
)


def _equations(traced: ClosedJaxpr, depth: int = 0) -> Iterator[tuple[JaxprEqn, int]]:
    """The equations that the unroller will meet, each with the number of loops around it."""
    for equation in traced.eqns:
        yield equation, depth
        if (body := called(equation)) is not None:
            yield from _equations(body, depth)
        elif is_plain_loop(equation):
            for name in "cond_jaxpr", "body_jaxpr":
                yield from _equations(equation.params[name], depth + 1)


def survey(traced: ClosedJaxpr, how: Unrolling) -> Unrolling | None:
    """Return how to unroll it, or None if `vmap` would be the faster. Raise at what is unknown."""
    whole = set()
    for equation, depth in _equations(traced):
        name = equation.primitive.name
        if name in RULES or name in ELEMENTWISE or name in ("while", "gather", *_WRITES):
            for parameter in sorted(equation.params.keys() - _PARAMETERS):
                raise NotImplementedError(f"{name} has the new parameter {parameter!r}")
        shape = getattr(equation.invars[0].aval, "shape", ()) if equation.invars else ()
        if depth and math.prod(shape) > LONGEST_AXIS:
            if name == "sort":
                # XLA sorts along a contiguous axis, which the lanes would take.
                return None
            # To write one entry, a grid would be put together and taken apart at every step.
            whole |= {shape} if name in _WRITES else set()
    return how._replace(whole=frozenset(whole))
