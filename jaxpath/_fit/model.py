"""The loss, penalty and solver: checked one by one, and against each other."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax

from jaxpath._penalties.base import Penalty
from jaxpath._penalties.function import FunctionPenalty
from jaxpath._runtime.backend import is_traced
from jaxpath._runtime.caller import entry_point
from jaxpath._solvers.base import Solver, Traits
from jaxpath._solvers.catalogue import AUTOMATIC, OTHERS

# For penalties that other packages name with a word.
_USAGES = {"none": "lambdas=0 for no penalty"} | {
    word: f"penalty=jaxpath.{ours}"
    for ours, words in (
        ("Lasso()", "l1 lasso"),
        ("Ridge()", "l2 ridge"),
        ("ElasticNet(l1_ratio)", "elasticnet enet"),
        ("GroupLasso(groups)", "grouplasso grlasso"),
        ("MCP()", "mcp"),
        ("SCAD()", "scad"),
    )
    for word in words.split()
}


def read_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if callable(penalty) and not isinstance(penalty, type):
        return FunctionPenalty(penalty)
    word = re.sub(r"[\W_]", "", str(penalty).lower())
    usage = "lambdas= for its strength" if isinstance(penalty, float | int) else _USAGES.get(word)
    raise TypeError(
        f"penalty must be one such as jaxpath.Lasso(), or a smooth function, not {penalty!r}."
        + (f" In {entry_point()}(), use {usage}." if usage else "")
    )


def choose_solver(solver: Any, traits: Traits) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be None or one such as jaxpath.CoordinateDescent(), not {solver!r}."
        )
    choices = _automatic() if solver is None else [solver]
    for choice in choices:
        if choice.refusal(traits) is None:
            return choice
    reasons = " ".join(f"{type(s).__name__} {s.refusal(traits)}." for s in choices)
    able = [kind.__name__ for kind in (*AUTOMATIC, *OTHERS) if kind().refusal(traits) is None]
    cure = f"These solvers can fit it: {', '.join(able)}." if able else "No solver can fit it."
    raise ValueError(f"{reasons} {cure}")


@functools.cache
def _automatic() -> list[Solver]:
    return [kind() for kind in AUTOMATIC]


def is_users_own(part: Any) -> bool:
    """Whether a loss or penalty runs code from outside this package."""
    return hasattr(part, "function") or not type(part).__module__.startswith("jaxpath.")


def probe(function: Callable, arguments: tuple, shapes: list[tuple[int, ...]], rule: str) -> bool:
    """Check the shape that a user's function returns. True if it closes over traced values."""
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*arguments)
    found = [getattr(value, "shape", None) for value in traced.out_avals]
    if len(found) != 1 or found[0] not in shapes:
        raise ValueError(f"{rule}, but returns shape {', '.join(map(str, found))}.")
    return is_traced(traced.consts)
