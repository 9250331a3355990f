"""Find, move and detach the tensors that a function holds."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._bases.unknown import Unknown
from .._cache import without_cache


def tensors_in(item: Any, seen: set[int]) -> Iterator[Tensor]:
    """Every tensor that an object of ours holds, once."""
    if id(item) not in seen:
        seen.add(id(item))
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (list, tuple)) or _is_ours(item):
            for child in without_cache(item).values() if _is_ours(item) else item:
                yield from tensors_in(child, seen)


def moved(item: Any, device: torch.device, seen: dict[int, Any]) -> Any:
    """A copy of an object of ours with every tensor on `device`."""

    def change(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.to(device)
        return device if isinstance(leaf, torch.device) else leaf

    return _copied(item, change, {}, seen)


def detached(item: Any) -> Any:
    """Return a copy of an object of ours that has no gradient."""

    def change(leaf: Any) -> Any:
        if isinstance(leaf, Unknown):
            return leaf.zero()
        return leaf.detach() if isinstance(leaf, Tensor) else leaf

    return _copied(item, change, {"requires_grad": False, "unknown": None}, {})


def _copied(
    item: Any, change: Callable[[Any], Any], fields: dict[str, Any], seen: dict[int, Any]
) -> Any:
    """Copy all that `change` leaves as it is. An object that has any of `fields` gets those."""
    if id(item) not in seen:
        result = change(item)
        if type(result) in (list, tuple):
            result = type(item)(_copied(child, change, fields, seen) for child in item)
        elif result is item and _is_ours(item):
            result = object.__new__(type(item))
            for name, child in without_cache(item).items():
                own = fields[name] if name in fields else _copied(child, change, fields, seen)
                vars(result)[name] = own
        seen[id(item)] = result
    return seen[id(item)]


def _is_ours(item: Any) -> bool:
    module = type(item).__module__
    return module.startswith(("aatensor.", "tntorch.")) and hasattr(item, "__dict__")
