"""Loading and compiling the loops that numba runs.

Every such loop has a counterpart in torch, which gives the same numbers. numba takes a while to
import, lags behind new releases of NumPy, and needs a sound cache. So a module of loops is imported
only by `loaded`, when it is first wanted, and torch does the work if that fails.
"""

import importlib
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any, TypeVar, cast

_F = TypeVar("_F", bound=Callable[..., Any])


class Loops:
    """The functions of a module of compiled loops, as Python should call them."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(_interruptible, getattr(self._module, name))


def _interruptible(loop: Callable[..., Any], *arguments: Any) -> Any:
    """Call a `loop`. An interrupt that comes meanwhile is raised while numba hands the results
    back, and numba buries it under a chain of `SystemError`. The solvers must see it as it is, to
    save their work."""
    try:
        return loop(*arguments)
    except SystemError as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from None


@cache
def loaded(name: str) -> Loops | None:
    """Return the module of loops with this full `name`, or None if numba fails or is switched
    off."""
    try:
        import numba

        return None if vars(numba.config)["DISABLE_JIT"] else Loops(importlib.import_module(name))
    except Exception:
        return None


def compiled(signature: str | None = None, fastmath: tuple[str, ...] = ()) -> Callable[[_F], _F]:
    """Return a decorator that compiles a function and keeps the result on disk.

    With a `signature` the function is compiled at once, and otherwise when it is first called.
    `fastmath` names the liberties that the compiler may take with rounding.
    """
    import numba

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
    options["no_cfunc_wrapper"] = True

    def compile_(function: _F) -> _F:
        # A private function is called from compiled code alone, and compiles sooner without
        # wrappers.
        options["no_cpython_wrapper"] = function.__name__.startswith("_")
        try:
            return cast(_F, numba.njit(signature, cache=True, **options)(function))
        except RuntimeError:
            # No folder can be written, so each process compiles for itself.
            return cast(_F, numba.njit(signature, **options)(function))

    return compile_
