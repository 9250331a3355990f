"""Find the parts of a callable's Python code that may sum over its argument.

A callable that was written for one point gives wrong values on a batch of points if a sum, a norm
or another reduction in it runs over the points too. `callables.py` checks for that, and checks more
points if the code names a reduction. A wrong guess here therefore changes no value.
"""

import dis
import inspect
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType

_WORDS = frozenset(
    {"sum", "nansum", "fsum", "prod", "mean", "average", "max", "amax", "min", "amin", "any", "all"}
    | {"norm", "vector_norm", "dist", "euclidean", "dot", "vdot", "inner", "matmul", "einsum"}
    | {"tensordot", "trace", "std", "var", "reduce", "trapz", "trapezoid"}
)
"""The names of the functions and methods that count as reductions."""

_DEPTH = 3
"""The number of levels of calls among the user's own functions that the search follows."""


@lru_cache(maxsize=1024)
def _read(code: CodeType) -> tuple[frozenset[str], bool]:
    """Return the names that `code` and its nested code use, and whether any of it may reduce."""
    inner = [_read(part) for part in code.co_consts if isinstance(part, CodeType)]
    names = frozenset(code.co_names).union(*(names for names, _ in inner))
    product = any(step.argrepr == "@" for step in dis.get_instructions(code))
    return names, product or bool(names & _WORDS) or any(found for _, found in inner)


def reducing_code(function: object, depth: int = _DEPTH) -> set[CodeType]:
    """Return the code objects that may hold a reduction.

    The search covers `function`, and the functions of its own module that it refers to.
    """
    if isinstance(function, partial):
        return reducing_code(function.func, depth)
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        function = inspect.getattr_static(type(function), "__call__", None)
    function = getattr(function, "__func__", function)
    if not isinstance(function, FunctionType):
        return set()
    names, reduces = _read(function.__code__)
    used = [function.__globals__.get(name) for name in names] + list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable is not set yet.
            used.append(cell.cell_contents)
    own = [f for f in used if isinstance(f, FunctionType) and f.__module__ == function.__module__]
    found = {function.__code__} if reduces else set()
    return found.union(*(reducing_code(f, depth - 1) for f in own if depth))
