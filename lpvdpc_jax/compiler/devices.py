"""Work goes where its arrays are, which need not be JAX's default backend."""

from typing import Any

import jax


def device_of(tree: Any) -> Any:
    """The device of the tree's arrays, and first of those that were put on it on purpose."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    chosen = max(arrays or [jax.device_put(0)], key=lambda array: array.committed)
    return min(chosen.sharding.addressable_devices, key=lambda device: device.id)


def devices_like(tree: Any) -> list[Any]:
    """All local devices of that kind."""
    return jax.local_devices(backend=device_of(tree).client)
