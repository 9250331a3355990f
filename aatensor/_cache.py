"""Caches on immutable objects, which are safe under threads.

The object on which a value is cached is its *holder*. A holder keeps one value under each name,
together with a *key*: the arguments for which the value was computed.

There are no locks. A value is computed in full, stored with its key by one assignment, and never
changed. A reader fetches the pair in one look-up, so it gets a right value or none. Two threads may
both compute a value, which costs time and nothing else.

Tables that depend on a few integers alone use `functools.cache`, which works in the same way.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar, cast

import torch

T = TypeVar("T")
_ATTRIBUTE = "_cache"


class _Store(dict[Hashable, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as an empty store, so that cached values are not saved."""
        return _Store, ()


def _slots(holder: object, name: Hashable) -> tuple[_Store, list[Hashable]]:
    """Return the store of `holder`, and the slots for `name` that suit the present autograd mode.

    A new value goes to the first slot. A tensor made without autograd must not answer a call that
    wants gradients. So a holder keeps two sets of values, unless its ``requires_grad`` is False. A
    value made in inference mode is valid only in that mode, where any other value without a
    gradient is valid too.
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
    """Return the value that `keep` last stored under `name` if it was for `key`, else None.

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
    """Return ``make()``, cached on `holder` until `name` is asked for with another `key`."""
    found: T | None = recall(holder, name, key)
    return keep(holder, name, make(), key) if found is None else found


class remembered(Generic[T]):
    """A property that is computed once, and cached on its object.

    It replaces `functools.cached_property`, which in Python 3.11 makes all objects of a class wait
    on one lock.
    """

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, holder: object, owner: type | None = None) -> T:
        if holder is None:
            return cast(T, self)
        return remember(holder, self._make, lambda: (self._make(holder),))[0]


def without_cache(holder: object) -> dict[str, Any]:
    """Return a copy of the attributes of `holder`, without its cached values."""
    attributes = vars(holder).copy()
    attributes.pop(_ATTRIBUTE, None)
    return attributes


def once_each(work: Callable[..., T], *columns: Iterable[Hashable]) -> list[T]:
    """Return ``map(work, *columns)`` as a list, calling `work` once for each distinct row.

    Equal arguments get the very same result, so axes that shared an object still share one.
    """
    rows = list(zip(*columns, strict=True))
    results = {row: work(*row) for row in dict.fromkeys(rows)}
    return [results[row] for row in rows]
