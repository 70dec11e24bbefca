"""Changing a module without running its constructor's checks again."""

from typing import Any, TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other values in these fields."""
    return eqx.tree_at(
        lambda module: [getattr(module, name) for name in fields],
        module,
        list(fields.values()),
        is_leaf=lambda node: node is None,
    )
