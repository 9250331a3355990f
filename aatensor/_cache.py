"""How an immutable object keeps what it has worked out, safely under threads.

There are no locks. A value is made in full, stored by one assignment together with what it was
made for, and never changed. A reader takes the pair in one look, so it gets a right value or
none. Two threads may both make a value, which costs time and nothing else.

Tables that depend on a few integers alone use `functools.cache`, which works in the same way.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar, cast

import torch

T = TypeVar("T")
_ATTRIBUTE = "_cache"


class _Store(dict[Hashable, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves the contents behind."""
        return _Store, ()


def _slots(holder: object, name: Hashable) -> tuple[_Store, list[Hashable]]:
    """Return the places whose values will do now. A new value goes to the first.

    A tensor made without autograd must not answer a call that wants gradients. So a holder keeps
    two sets of values, unless its ``requires_grad`` says that it has no need. One made in inference
    mode serves only there, but any other without a gradient serves there too.
    """
    store = vars(holder).get(_ATTRIBUTE)
    if store is None:
        store = vars(holder).setdefault(_ATTRIBUTE, _Store())
    tracked = torch.is_grad_enabled() and getattr(holder, "requires_grad", True)
    if torch.is_inference_mode_enabled():
        return store, [(name, "inference"), (name, False)]
    return store, [(name, tracked)]


def _same(first: tuple[object, ...], second: tuple[object, ...]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(a is b or (isinstance(a, (int, float, tuple)) and a == b) for a, b in pairs)


def recall(holder: object, name: Hashable, key: tuple[object, ...] = ()) -> Any:
    """What `keep` last stored under `name`, if that was for `key`, else None.

    Numbers and tuples in a key are compared by value, and anything else by identity.
    """
    store, slots = _slots(holder, name)
    for slot in slots:
        if (entry := store.get(slot)) is not None and _same(entry[0], key):
            return entry[1]
    return None


def keep(holder: object, name: Hashable, value: T, key: tuple[object, ...] = ()) -> T:
    """Store `value` in place of any other under `name`, so that memory stays bounded."""
    store, slots = _slots(holder, name)
    store[slots[0]] = key, value
    return value


def remember(
    holder: object, name: Hashable, make: Callable[[], T], key: tuple[object, ...] = ()
) -> T:
    """``make()``, kept on `holder` until `name` is asked for with another `key`."""
    found: T | None = recall(holder, name, key)
    return keep(holder, name, make(), key) if found is None else found


class remembered(Generic[T]):
    """A property that is worked out once.

    In Python 3.11, `functools.cached_property` makes all objects of a class wait on one lock.
    """

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, holder: object, owner: type | None = None) -> T:
        if holder is None:
            return cast(T, self)
        return remember(holder, self._make, lambda: (self._make(holder),))[0]


def without_cache(holder: object) -> dict[str, Any]:
    """The attributes of `holder`, less what it has remembered."""
    attributes = vars(holder).copy()
    attributes.pop(_ATTRIBUTE, None)
    return attributes


def once_each(work: Callable[..., T], *columns: Iterable[Hashable]) -> list[T]:
    """``map(work, *columns)``, done once for each distinct row, so that sharing survives."""
    rows = list(zip(*columns, strict=True))
    results = {row: work(*row) for row in dict.fromkeys(rows)}
    return [results[row] for row in rows]
