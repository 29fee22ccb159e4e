"""Arithmetic on tables whose last axis is the arms, in NumPy or in JAX."""

from jaxcara.hints import ArrayT


def as_shares(table: ArrayT) -> ArrayT:
    """Scale each row so that it sums to one."""
    return table / table.sum(-1, keepdims=True)


def over_reference(table: ArrayT) -> ArrayT:
    """Each other arm's difference from the reference, which is the last arm."""
    return table[..., :-1] - table[..., -1:]


def effects_times(table: ArrayT, multiple: float) -> ArrayT:
    """Multiply each arm's difference from the last. The arms are the table's last axis."""
    return table[..., -1:] + multiple * (table - table[..., -1:])
