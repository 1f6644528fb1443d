"""Immutable pytrees, declared by their fields."""

import dataclasses
import inspect
from typing import Any, Self, TypeVar, dataclass_transform

import jax

N = TypeVar("N", bound="Node")


def static(**options: Any) -> Any:
    """Declare a field that is part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    eq_default=False, frozen_default=True, field_specifiers=(static, dataclasses.field)
)
class Node:
    """Every subclass is a frozen dataclass and a pytree, with no decorator."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A hand-written constructor is inherited unless the subclass adds fields to fill.
        adds_fields = bool(inspect.get_annotations(cls))
        generate = adds_fields and "__init__" not in cls.__dict__
        dataclasses.dataclass(cls, frozen=True, eq=False, init=generate)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

        def flatten(node: Self) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, n) for n in leaves], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Self) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        # JAX rebuilds trees around placeholders, so this must not run the constructor's checks.
        def unflatten(structure: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(leaves + fixed, (*children, *structure), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def assign(node: Node, **fields: Any) -> None:
    """Set fields from within a constructor."""
    node.__dict__.update(fields)


def replace(node: N, **fields: Any) -> N:
    """Copy `node` with some fields changed, without running its constructor."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **fields)
    return copy
