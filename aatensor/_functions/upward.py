"""The only imports that point up: what a method of a public class needs from above it.

Each is made when it is called, so the layers still load from the bottom.
"""

from collections.abc import Callable
from typing import Any


def format_class(cp: bool) -> type[Any]:
    from .cp import CPFunction
    from .tt import TTFunction

    return CPFunction if cp else TTFunction


def saver() -> Callable[..., None]:
    from .._storage.files import save

    return save


def averager() -> Callable[..., Any]:
    from .._observables.overlaps import expectation

    return expectation


def history_plotter() -> Callable[..., Any]:
    from .._plotting.history import plot_history

    return plot_history


def records_plotter() -> Callable[..., Any]:
    from .._plotting.charts import plot_records

    return plot_records


def plotter() -> Callable[..., Any]:
    from .._plotting.functions import plot

    return plot


def matrix_plotter() -> Callable[..., Any]:
    from .._plotting.surfaces import plot_surfaces

    return plot_surfaces


def checkpoints() -> Any:
    from .._storage import checkpoints

    return checkpoints


def plain_function(given: object, name: str) -> Any:
    """Return `given`, or the function that it multiplies by if it is an `Operator`."""
    from .._operators.algebra.operator import Operator, as_function

    return as_function(given, name) if isinstance(given, Operator) else given
