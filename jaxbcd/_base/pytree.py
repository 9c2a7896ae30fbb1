"""The base of the immutable pytrees whose constructors check their arguments."""

import ast
from typing import Any, ClassVar, Self, TypeVar

import jax
from jax import export

Node = TypeVar("Node", bound=type)


def exportable(cls: Node) -> Node:
    """Let `jax.export` store programs that take or return this pytree, under its name."""
    name = f"jaxbcd.{cls.__name__}"
    if issubclass(cls, tuple):
        export.register_namedtuple_serialization(cls, serialized_name=name)
        return cls
    export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda static: repr(static).encode(),
        deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
    )
    return cls


class Frozen:
    """An immutable pytree. JAX rebuilds it without `__init__`, so leaves may be anything."""

    _leaves: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, leaves: tuple[str, ...], static: tuple[str, ...] = ()) -> None:
        cls._leaves, cls._static = leaves, static

        def flatten(node: Frozen) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
            return children, tuple(getattr(node, name) for name in static)

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Frozen:
            node = object.__new__(cls)
            node._set(**dict(zip(leaves + static, (*children, *fixed), strict=True)))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        exportable(cls)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one to set {name}.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: {name} cannot be deleted.")

    def _set(self, **fields: object) -> None:
        vars(self).update(fields)

    def _replace(self, **fields: object) -> Self:
        # Only the fields pass on, and not what was cached from them.
        changed = object.__new__(type(self))
        changed._set(**{name: getattr(self, name) for name in self._leaves + self._static} | fields)
        return changed
