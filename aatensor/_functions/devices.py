"""Find, move and detach the tensors that a function holds.

These helpers walk through lists, tuples and the fields of aatensor and tntorch objects, and leave
out caches. So a new kind of term or basis needs no code of its own for ``u.to(device)``, for the
memory that ``repr`` shows, or for a solver's copy without gradients.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._bases.unknown import Unknown
from .._cache import without_cache
from .._inputs.arrays import CPU
from .expansion import Expansion
from .term import Term


def tensors_in(item: Any, seen: set[int]) -> Iterator[Tensor]:
    """Yield each tensor inside `item` once. `seen` collects the ids of the objects visited."""
    if id(item) not in seen:
        seen.add(id(item))
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (list, tuple)) or _is_ours(item):
            for child in without_cache(item).values() if _is_ours(item) else item:
                yield from tensors_in(child, seen)


def moved(item: Any, device: torch.device, seen: dict[int, Any]) -> Any:
    """Return a copy of `item` with every tensor on `device`. `seen` maps ids to their copies."""

    def change(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.to(device)
        return device if isinstance(leaf, torch.device) else leaf

    return _copied(item, change, {}, seen)


def common_device(devices: Iterable[torch.device]) -> torch.device:
    """Return the device on which to compute with inputs that lie on these `devices`.

    Formulas and builders make their tensors on the CPU, so any other device takes precedence.
    """
    if len(others := {device for device in devices if device != CPU}) > 1:
        names = " and ".join(sorted(map(str, others)))
        raise ValueError(f"the inputs lie on {names}; move them to one device, with .to(device)")
    return others.pop() if others else CPU


def on_device(terms: Sequence[Term], device: torch.device) -> tuple[Term, ...]:
    """Return the `terms` on `device`. Those that are there already stay the same objects."""
    seen: dict[int, Any] = {}
    return tuple(t if t.weights.device == device else moved(t, device, seen) for t in terms)


def on_one_device(functions: Sequence[Expansion]) -> list[Expansion]:
    """Return the `functions` on their `common_device`."""
    device = common_device(function.device for function in functions)
    return [
        f if f.device == device else f.with_terms(on_device(f.terms, device)) for f in functions
    ]


def detached(item: Any) -> Any:
    """Return a copy of `item` that has no gradient."""

    def change(leaf: Any) -> Any:
        if isinstance(leaf, Unknown):
            return leaf.zero()
        return leaf.detach() if isinstance(leaf, Tensor) else leaf

    return _copied(item, change, {"requires_grad": False, "unknown": None}, {})


def _copied(
    item: Any, change: Callable[[Any], Any], fields: dict[str, Any], seen: dict[int, Any]
) -> Any:
    """Return a deep copy of `item`, in which `change` has been applied to every part.

    Objects that `change` returns unchanged are copied field by field. A field that is named in
    `fields` gets the value given there. Through `seen`, shared objects stay shared in the copy.
    """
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
