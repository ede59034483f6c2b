"""Parameters such as `penalty__l1_ratio`. Their owners are immutable, so setting one copies."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx

from jaxpath._input.schema import ByName, listed, replaced


def parameters_of(part: Any) -> dict[str, Any]:
    """Those of a loss, penalty or solver that can be set one by one."""
    found = _arguments(part)
    # Groups are kept without the labels that their factors go by.
    fixed = ("groups", "factors") if found.get("groups") is not None else ("groups",)
    return {name: value for name, value in found.items() if name not in fixed}


def with_parameters(part: Any, name: str, changes: dict[str, Any]) -> Any:
    known = parameters_of(part)
    if unknown := [key for key in changes if key not in known]:
        cure = f"It has {listed(known)}." if known else f"Give one {name} that has it."
        raise ValueError(f"Cannot set {name}__{unknown[0]}, since {name} is {part!r}. {cure}")
    # The constructor checks the values and derives other fields; what it leaves alone is kept.
    arguments = {key: _as_given(value) for key, value in _arguments(part).items()}
    before, after = type(part)(**arguments), type(part)(**arguments | changes)
    fields = {field.name: getattr(after, field.name) for field in dataclasses.fields(part)}
    changed = {
        key: new for key, new in fields.items() if not eqx.tree_equal(getattr(before, key), new)
    }
    return replaced(part, **changed)


def _arguments(part: Any) -> dict[str, Any]:
    """Of its constructor, if it keeps them all under their own names."""
    if not isinstance(part, eqx.Module):
        return {}
    names = list(inspect.signature(type(part).__init__).parameters)[1:]
    return {n: getattr(part, n) for n in names} if all(hasattr(part, n) for n in names) else {}


def _as_given(value: Any) -> Any:
    return dict(zip(value.names, value.values, strict=True)) if isinstance(value, ByName) else value
