"""One closed-loop experiment, without its controller."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import (
    as_nonnegative,
    as_preview,
    as_real,
    as_signal,
    require_type,
)
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.plants.base import AbstractPlant, sensor_noise
from lpvdpc_jax.plants.faults import Fault, check_faults


class Doubt(NamedTuple):
    """Errors of the forecasts of the measured inputs and the price, by the time that they are for.

    A forecast has none for the present, and an ever larger share of them further ahead.
    """

    measured: Array | None
    price: Array | None
    share: Array  # (steps ahead, 1). The last one holds.


class Scenario(eqx.Module):
    """A plant and everything that happens to it during one run.

    A signal has shape (steps, channels), or (channels,) to hold one value. A preview that
    reaches past the end holds the last sample.

    Args:
        plant: From `dpc.plants`.
        reference: Of shape (steps, ny), which sets the run's length.
        x0: The plant's initial state. Zero by default.
        u0: The input before the run. Zero by default.
        history: What the controller starts from. By default, the plant has rested at `x0`.
        p: The external scheduling. It may be longer than the run, for the preview.
        noise: The standard deviation of white measurement noise, or its samples.
        key: The random key for that noise.
        resolution: The step to which the sensor rounds, as an encoder does.
        disturbance: Added to the plant's inputs, unknown to the controller.
        output_disturbance: Added to the plant's outputs.
        measured: The values of the controller's `measured` inputs.
        u_reference: The input that R measures from.
        limits: Bounds that replace the controller's own, each of which may change over the run.
        preview: Whether the controller sees the future of the reference, `u_reference`,
            `measured`, `limits` and `price`. Its scheduling strategy decides that for `p`.
        faults: A list of `Fault`, which act in that order. If calls are skipped, the controller
            is given the `time` of each.
        read_back: Whether the controller is given the actuators' read-back as `applied`.
        price: Of the moved inputs. It gives `run.bill`, and a controller with a price is told it.
            It may be longer than the run, for the preview.

    Examples:
        >>> plant, reference = dpc.plants.UnbalancedDisc(), np.repeat([0.5, -0.5], 50)
        >>> scenario = dpc.Scenario(plant, reference, noise=0.01, key=jax.random.key(0))
    """

    plant: AbstractPlant
    reference: Float[Array, "steps ny"]
    x0: Array | None
    u0: Array
    history: Trajectory | None
    p: Array
    noise: Array | None
    resolution: Array | None
    disturbance: Array | None
    output_disturbance: Array | None
    measured: Array | None
    u_reference: Array | None
    limits: Limits | None
    preview: bool = eqx.field(static=True)
    faults: tuple[Fault, ...]
    read_back: bool = eqx.field(static=True)
    price: Array | None
    _doubt: Doubt | None  # How wrong its forecasts are.

    def __init__(
        self,
        plant: AbstractPlant,
        reference: "ArrayLike",
        x0: "ArrayLike | None" = None,
        *,
        u0: "ArrayLike" = 0.0,
        history: Trajectory | None = None,
        p: "ArrayLike | None" = None,
        noise: "ArrayLike | None" = None,
        key: "PRNGKeyArray | None" = None,
        resolution: "ArrayLike | None" = None,
        disturbance: "ArrayLike | None" = None,
        output_disturbance: "ArrayLike | None" = None,
        measured: "ArrayLike | None" = None,
        u_reference: "ArrayLike | None" = None,
        limits: Limits | None = None,
        preview: bool = True,
        faults: Fault | Sequence[Fault] = (),
        read_back: bool = False,
        price: "ArrayLike | None" = None,
    ) -> None:
        require_type(plant, "plant", AbstractPlant, "a plant from dpc.plants")
        require_type(history, "history", Trajectory | None, "a Trajectory")
        require_type(limits, "limits", Limits | None, "a Limits")
        ports = plant._ports()
        self.reference = as_signal(reference, "reference", finite=False)
        steps, ny = self.reference.shape
        if ny != ports.ny or not steps:
            raise ValueError(f"reference must have shape (steps, {ports.ny}), not {(steps, ny)}.")

        def signal(value: Any, name: str, channels: int) -> Array | None:
            return None if value is None else as_preview(value, name, steps, channels)

        self.plant, self.history, self.preview = plant, history, bool(preview)
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(faults)
        check_faults(self.faults, ports.nu, ny)
        self.read_back = bool(read_back)
        self.x0 = None if x0 is None else jnp.asarray(as_real(x0, "x0"))
        self.u0 = as_preview(u0, "u0", 1, ports.nu)[0]
        self.p = jnp.zeros((steps, 0)) if p is None else _external(p, steps)
        if ports.externals not in (0, self.p.shape[1]):
            raise ValueError(f"p must give the plant's {ports.externals} external signals.")
        self.noise = None if noise is None else sensor_noise(noise, key, steps, ny)
        if resolution is not None:
            resolution = as_nonnegative(resolution, "resolution", zero=False)
        self.resolution = resolution
        self.disturbance = signal(disturbance, "disturbance", ports.nu)
        self.output_disturbance = signal(output_disturbance, "output_disturbance", ny)
        self.measured = None if measured is None else _external(measured, steps, "measured")
        self.price = None if price is None else _external(price, steps, "price")
        self._doubt = None
        self.u_reference = signal(u_reference, "u_reference", ports.nu)
        self.limits = None if limits is None else limits._over(steps, ports.nu, ny)


def with_flat_price(scenario: Scenario, price: Any, flat: Array) -> Scenario:
    """With that price in place of its own and of its forecasts, if `flat`."""
    doubt = scenario._doubt
    doubt = doubt and doubt._replace(price=jnp.where(flat, 0, doubt.price))  # pyright: ignore[reportArgumentType]
    return replaced(scenario, price=jnp.where(flat, price, scenario.price), _doubt=doubt)  # pyright: ignore[reportArgumentType]


def _external(value: Any, steps: int, name: str = "p") -> Array:
    """A signal whose channels only the controller knows. A short vector is one sample to hold."""
    array = jnp.asarray(as_real(value, name))
    if array.ndim == 0 or (array.ndim == 1 and len(array) < steps):
        return jnp.broadcast_to(array, (steps, array.size))
    signal = as_signal(array, name, finite=False)
    if len(signal) < steps:
        raise ValueError(f"{name} has {len(signal)} samples. Give one for each of {steps} steps.")
    return signal
