"""Saving and loading a controller, a design or a twin. `docs/files.md` has the format."""

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lpvdpc_jax.base.archive import StrPath, read_archive, write_archive
from lpvdpc_jax.base.checks import require_float64
from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.encoding import VERSIONS, Decoder, Mistake, encoded, probe_of, values_at
from lpvdpc_jax.storage.legacy import upgraded
from lpvdpc_jax.storage.state_file import identity

if TYPE_CHECKING:
    from lpvdpc_jax.design.result import Design
    from lpvdpc_jax.twin.twin import Twin


def save(path: StrPath, controller: "Controller | Design | Twin") -> None:
    """Write a controller, a design or a twin to one file, with all settings. No pickle is used.

    A controller and a design keep their record. Python code is not saved: a scheduling function
    that is not a `Schedule` or `dpc.sinc` must be passed to `load` again. Its parameters, if it is
    a module, are saved.

    Args:
        path: The file, which is replaced only once the new one is complete.
        controller: A `Controller`, a `Design` or a `Twin`.

    Examples:
        >>> dpc.save("disc.npz", dpc.examples.disc().controller)
    """
    if isinstance(controller, Controller):
        return write_archive(path, *encoded("controller", controller))
    from lpvdpc_jax.storage import schema  # Only now: a controller needs none of what it imports.

    write_archive(path, *encoded(*schema.written(controller)))


def load(path: StrPath, schedule: Callable[..., Any] | None = None) -> Any:
    """Read what `save` wrote: a `Controller`, a `Design` or a `Twin`.

    Args:
        path: The file.
        schedule: Your own scheduling function, if the controller was built with one. It is
            checked against values in the file, and a module gets its saved parameters back.

    Examples:
        >>> dpc.save("disc.npz", dpc.examples.disc().controller)
        >>> dpc.load("disc.npz").predictor.horizon
        5
    """
    return _loaded(path, schedule, whole=True)


def load_controller(path: StrPath, trusted: bool = True) -> Controller:
    """That of a design is taken without making the rest. To run a plant, it must be `trusted`."""
    if not isinstance(found := _loaded(path, None, False, trusted), Controller):
        raise ValueError(
            f"{path} holds a twin, and no controller. Give a controller's or a design's file."
        )
    return found


def controller_and_identity(path: StrPath) -> tuple[Controller, str]:
    """Code is cached by that identity, so it must not be another file's that took its place."""
    before = os.stat(path) if os.path.exists(path) else None
    controller, owner, after = load_controller(path), identity(path), os.stat(path)
    if before is None or (before.st_ino, before.st_mtime_ns) != (after.st_ino, after.st_mtime_ns):
        raise ValueError(f"{path} was replaced while it was read. Start again.")
    return controller, owner


def _loaded(
    path: StrPath, schedule: Callable[..., Any] | None, whole: bool, trusted: bool = True
) -> Any:
    require_float64("Loading a controller")
    others = {name: VERSIONS[name] for name in ("design", "twin")}
    header, arrays = read_archive(path, "controller", VERSIONS["controller"], **others)
    decode, kind = Decoder(arrays, schedule), header["format"].split()[-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # They were given when it was built.
            tree = upgraded(kind, header["version"], header[kind])
            if kind == "design" and not whole:
                if trusted and tree["verdict"]["objections"]:
                    raise Mistake(
                        "This design is not trusted, and its report says why. To run it anyway, "
                        "save its controller alone, as 'lpvdpc design --force' does."
                    )
                tree, kind = tree["controller"], "controller"
            found = decode(tree)
        if kind != "controller":
            from lpvdpc_jax.storage import schema

            found = schema.read(kind, found)
        elif not isinstance(found, Controller):
            raise TypeError("its content is no controller")
    except Mistake as error:
        raise ValueError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or from a newer release ({type(error).__name__}: {error}). "
            "Save it again, or upgrade lpvdpc-jax."
        ) from None
    if schedule is not None and not decode.schedule_used:
        controller: Any = getattr(found, "controller", found)
        if kind == "twin" or controller.scheduling.schedule is None:
            raise ValueError(f"{path} holds a {kind} without a scheduling function. Pass none.")
        y = probe_of(controller)
        decode.own_function(y, values_at(controller.scheduling.schedule, y))
    return found
