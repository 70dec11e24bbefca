"""LPV data-driven predictive control in JAX.

`__init__.pyi` lists every public name. Each is imported when it is first used, so that a program
waits only for what it needs.
"""

import importlib
import sys
import types

import lazy_loader


class _Package(types.ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing the subpackage of that name must not hide the function.
        if name != "design" or not isinstance(value, types.ModuleType):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[object, ...]:
        """By name, as Dask sends any module that a draw uses."""
        return importlib.import_module, (__name__,)


sys.modules[__name__].__class__ = _Package
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
