"""What the entry points share: check, place, run, warn and deliver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpath._fit import pipeline
from jaxpath._fit.convexity import refuse_if_marked
from jaxpath._fit.data import Data, read_data
from jaxpath._fit.memory_needs import check_memory
from jaxpath._fit.model import choose_solver, is_users_own, probe
from jaxpath._fit.names import resolve_penalty
from jaxpath._fit.placement import Placement
from jaxpath._fit.settings import Settings, read_flag, read_settings
from jaxpath._fit.smoothness import blame_corner, refuse_corner_in_loss
from jaxpath._input.arrays import Checks, as_numbers
from jaxpath._input.schema import Schema
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._results.path import Path
from jaxpath._results.points import amended
from jaxpath._runtime.backend import Array, is_traced
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.devices import Target, to_host
from jaxpath._runtime.layout import Layout
from jaxpath._runtime.meshes import with_auto_axes
from jaxpath._solvers.base import ConvergenceWarning, Solver, Traits


class Call(NamedTuple):
    """The user's arguments, with X already a `Matrix`."""

    data: Data
    loss: Loss
    penalty: Penalty
    solver: Any
    settings: Settings
    warm_start: Any
    throw: bool
    init: Array | None = None
    layout: Layout | None = None  # by default, that of X and y
    closure_is_traced: bool = False
    schema: Schema | None = None  # if X was a data frame
    has_offset: bool = False  # whether predictions need one too
    target: Target | None = None


class Prepared(NamedTuple):
    job: pipeline.Job
    placement: Placement
    classes: Array | None


def is_offset(value: Any) -> bool:
    """Whether it may be other than zero."""
    if value is None or is_traced(value):
        return value is not None
    return bool(as_numbers(to_host(value), "offset").any())


def prepare(call: Call) -> Prepared:
    """Check everything. No solver is compiled yet, unless a loss has a corner."""
    placement = Placement.of(
        call.data.X, call, closure_is_traced=call.closure_is_traced, target=call.target
    )
    original, checks = call, Checks()
    names = None if call.schema is None else call.schema.names
    with placement.context():
        # Labels and errors are read on the host, wherever X is.
        call = placement.fetch(call._replace(data=Data(call.data.X, *to_host(call.data[1:]))))
        settings = read_settings(call.settings, placement, checks)
        if call.loss.ignores_level:
            settings = settings._replace(intercept=False)
        data, loss, classes = read_data(
            call.data, call.loss, settings.intercept, placement, checks, call.schema
        )
        (n, p), responses = data.X.shape, loss.count_responses(data.y)
        layout = call.layout or Layout.of_shape((p, responses) if responses else (p,))
        penalty = resolve_penalty(to_host(call.penalty), call.schema).for_layout(layout)
        for bad, problem in penalty.find_faults(layout.shape):
            checks.refuse(bad, problem, names=None if hasattr(penalty, "groups") else names)
        closure_is_traced = call.layout is None and _probe_loss(loss, data, responses)
        closure_is_traced |= _probe_penalty(penalty, layout)
        bounded = data.lower is not None or data.upper is not None
        given, by_norm = settings.lambdas is not None, settings.norms is not None
        traits = Traits(
            loss, penalty, (n, p), responses, bounded, given, placement.runs_on_host, by_norm
        )
        traced = closure_is_traced or call.closure_is_traced or is_traced(call)
        job = pipeline.Job(
            data=data,
            loss=placement.cast_floats(loss),
            penalty=placement.cast_floats(penalty),
            solver=placement.cast_floats(choose_solver(call.solver, traits)),
            settings=settings,
            layout=layout,
            warm_start=placement.cast_floats(_read_warm_start(call.warm_start, layout, names)),
            init=placement.cast_floats(call.init),
            may_have_free=penalty.may_leave_free()
            or (settings.standardize and not settings.intercept),
            valid=checks.passed(read_flag(call.throw, "throw")),
            throw=bool(call.throw) and (placement.runs_on_host or traced),
        )
    check_memory(job, placement)
    if closure_is_traced and placement.on_host:
        return prepare(original._replace(closure_is_traced=True))
    if placement.on_host:
        with placement.context():
            refuse_corner_in_loss(job)
    return Prepared(job, placement.for_inputs(job), classes)


def run(job: pipeline.Job, placement: Placement) -> Path:
    """Any thread may call it."""
    with placement.context():
        path = placement.runner(pipeline.run)(job)
    if not placement.runs_on_host:
        refuse_if_marked(job.loss, path)
    return pipeline.reached(path) if placement.target and placement.gives_numpy else path


@with_auto_axes
def launch(call: Call) -> Path:
    job, placement, classes = prepare(call)
    path = run(job, placement)
    with placement.context():
        corner = blame_corner(job, path) if placement.on_host else None
    if corner:
        warn_caller(corner, ConvergenceWarning)
    else:
        warn(job.solver, path)
    return with_labels(placement.deliver(path), call, classes)


def with_labels(path: Path, call: Call, classes: Array | None) -> Path:
    """The pipeline's path, with what it needs to predict in the user's terms."""
    return amended(
        path,
        classes=classes,
        feature_names=None if call.schema is None else call.schema.names,
        schema=call.schema,
        has_offset=call.has_offset,
        loss=None if hasattr(call.loss, "function") else call.loss,
    )


def warn(solver: Solver, path: Path) -> None:
    complaint = None if is_traced(path) else solver.complaint(path)
    if complaint:
        warn_caller(complaint, ConvergenceWarning)


def _probe_loss(loss: Loss, data: Data, responses: int) -> bool:
    if not is_users_own(loss):
        return False
    n = len(data.weights)
    eta = jax.ShapeDtypeStruct((n, responses) if responses else (n,), data.weights.dtype)
    rule = f"loss must return one value for each of the {n} rows, not their sum or mean"
    return probe(loss.value, (data.y, eta), [(n,), eta.shape], rule)


def _probe_penalty(penalty: Penalty, layout: Layout) -> bool:
    if not is_users_own(penalty):
        return False
    flat = jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
    rule = "penalty must return one number"
    return probe(lambda flat: penalty.value(layout.unflatten(flat)), (flat,), [()], rule)


def _read_warm_start(path: Any, layout: Layout, names: tuple[str, ...] | None) -> Path | None:
    if path is None:
        return None
    if not isinstance(path, Path):
        raise TypeError(f"warm_start must be an earlier Path, not {type(path).__name__}.")
    if path.internal.layout != layout or path.lambdas.ndim != 1:
        raise ValueError(
            f"warm_start must be one path with coefficients of shape {layout.shape}, but has "
            f"{(*path.lambdas.shape, *path.internal.layout.shape)}."
        )
    if len({names, path.feature_names} - {None}) > 1:
        raise ValueError("warm_start has other features than X, or has them in another order.")
    return amended(path, classes=None, feature_names=None, schema=None, loss=None, has_offset=False)
