"""Frozen dataclasses as pytrees, the base of every part of a design.

JAX sees a `Module` as a container of its fields. A field's numbers are traced, so a new value of
the same shape reuses the compiled program, and `grad` and `vmap` can vary it. A `static()` field is
part of the structure, so Python code may branch on it, and a new value compiles again.

Example:
    >>> from jaxcara.tracing.pytrees import Module, static
    >>> class Power(Module):
    ...     scale: float
    ...     degree: int = static(default=2)
    >>> jax.tree.leaves(Power(0.5))
    [0.5]
"""

import dataclasses
import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar, Generic, Self, dataclass_transform

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.hints import Result, Tree
from jaxcara.tracing.live import enliven, is_ours, live


def static(**options: Any) -> Any:
    """Mark a field as structure: a new value compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Module:
    """Base of every pytree here. A subclass becomes a frozen dataclass.

    `__post_init__` runs when a caller builds an instance and not when JAX rebuilds one, so it
    is the place to check arguments.
    """

    # The methods that run inside compiled programs, and that a user's subclass may write.
    _traced_methods: ClassVar[tuple[str, ...]] = ("__call__",)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        enliven(cls, cls._traced_methods)
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        keys = {name: jax.tree_util.GetAttrKey(name) for name in traced}

        def flatten(node: Module) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            children = [(key, getattr(node, name)) for name, key in keys.items()]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Module:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **values: object) -> None:
        """Store checked or converted arguments from `__post_init__`."""
        vars(self).update(values)


class Function(Module, Generic[Result]):
    """A plain function, held as structure so that it can sit inside a pytree."""

    function: Callable[..., Result] = static()

    def __call__(self, *args: object) -> Result:
        return self.function(*args) if is_ours(self.function) else live(self.function, *args)


class _Bound(Module, Generic[Result]):
    """A user's callable pytree, such as a `Partial`. Its own numbers are traced."""

    function: Callable[..., Result]

    def __call__(self, *args: object) -> Result:
        return live(operator.call, self.function, *args)


def as_pytree(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function so that it can be a field of a `Module`. A user's is called by `live`."""
    if isinstance(function, Module) or (isinstance(function, Partial) and is_ours(function.func)):
        return function
    return Function(function) if jax.tree_util.all_leaves([function]) else _Bound(function)


def unwrapped(function: object) -> Any:
    """Undo `as_pytree`."""
    return function.function if isinstance(function, Function | _Bound) else function


def is_traced(tree: object) -> bool:
    """Whether any number in `tree` is abstract, under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether the caller is under `jit`, where even operations on constants give tracers."""
    return is_traced(jax.device_put(0.0))


def as_float64(tree: Tree) -> Tree:
    """Copy to NumPy with every real number in float64, so that equal shapes share one program."""

    def convert(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(np.float64) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def with_leaves(tree: Tree, new: Mapping[int, object]) -> Tree:
    """A copy with these leaves in place of those at their positions."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)


def only_if(condition: ArrayLike, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)`, or else `value`. Unlike `cond`, it is skipped if none of a batch need it."""
    start = jax.numpy.asarray(condition), value
    return jax.lax.while_loop(lambda now: now[0], lambda now: (~now[0], change(now[1])), start)[1]


def overrides(part: object, *names: str, but: Collection[str] = ()) -> bool:
    """Whether a user's class replaces one of these methods, or with no names any method, of ours.

    A formula that was derived for one of our classes says nothing of such a subclass. A new
    default for a field is no override, and nor is a `_description`.
    """
    classes = type(part).__mro__
    if not names:
        inherited = {name for cls in classes if is_ours(cls) for name in vars(cls)}
        fields = getattr(part, "__dataclass_fields__", {})
        names = tuple(
            name
            for name in inherited - fields.keys() - {*but, "_description"}
            if name == "__call__" or not name.startswith(("__", "_abc_"))
        )
    owners = (next((cls for cls in classes if name in vars(cls)), None) for name in names)
    return any(owner is not None and not is_ours(owner) for owner in owners)
