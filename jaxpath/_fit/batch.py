"""Many data sets at once."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpath._design.dense import Dense
from jaxpath._fit import pipeline
from jaxpath._fit.compression import compressed
from jaxpath._fit.data import read_response
from jaxpath._fit.launch import Prepared, prepare, with_labels
from jaxpath._fit.mapping import HOST_CHUNK, map_on_devices, map_on_target, map_on_threads
from jaxpath._fit.members import Batch, member, read_batch, take_members
from jaxpath._fit.settings import read_flag
from jaxpath._fit.stacking import blanked, stack_paths
from jaxpath._fit.workers import count_threads, map_tasks
from jaxpath._input.keywords import explains_keywords
from jaxpath._input.missing import incomplete_rows
from jaxpath._input.schema import listed
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, is_traced, select_rows
from jaxpath._runtime.caller import warn_caller
from jaxpath._runtime.compiling import host_context
from jaxpath._runtime.progress import showing
from jaxpath._solvers.base import ConvergenceWarning, check_count

# Compiling takes seconds, and saves only the time that a fit spends in Python.
_COMPILED_MEMBERS = 500
_COMPILED_ENTRIES = 1 << 16
_COMPILED_COLUMNS = 128


class Execution(NamedTuple):
    compiled: bool | None = None
    chunk_size: int | None = None
    threads: int | None = None
    progress: bool | None = None


@explains_keywords
def fit_batch(
    X: Any,
    y: Any,
    *,
    compiled: bool | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Path:
    """`fit_path` for each member of a batch, as one `Path` whose arrays have a leading axis.

    Any of X, y, `weights`, `offset` and `lambdas` may have a leading axis of members; a matrix X
    or a vector is shared. Lists of members may differ in length. Paths that end sooner than the
    longest are padded with NaN.

    Args:
        compiled: for host input, whether to compile the whole fit, which takes seconds and then
            runs faster. By default, large batches of small dense members do.
        chunk_size: for traced, sharded or accelerator input, how many members to fit abreast. The
            default bounds the memory.
        threads: for host input, how many fits run at once.
        progress: whether to show a bar. By default long runs do, in a terminal or notebook.
        **options: any other arguments of `fit_path`, but `throw`.

    Returns:
        A `Path` whose arrays have one more leading axis, of members.

    Raises:
        ValueError, TypeError: if the shared input is bad, or that of every member.

    Warns:
        ConvergenceWarning: naming members with bad input, which are NaN with `converged=False`,
            and members that miss `tol`. Traced code marks them without a warning.

    Example:
        ```python
        batch = jp.fit_batch(X, np.stack([y, -y]), n_lambdas=5)
        second = batch[1]
        ```
    """
    if "throw" in options:
        raise TypeError("fit_batch takes no throw: it marks a bad member, and spares the rest.")
    return fit_members(
        read_batch(X, y, options), Execution(compiled, chunk_size, threads, progress)
    )


def fit_members(batch: Batch, how: Execution, label: str = "fit_batch") -> Path:
    if how.compiled is not None:
        read_flag(how.compiled, "compiled")
    for name in ("chunk_size", "threads"):
        if getattr(how, name) is not None:
            check_count(name, getattr(how, name))
    job, placement, classes = _first_sound(batch)
    if "weights" in batch.own and "y" not in batch.own:
        job = _with_holes_in_y(job, batch)
    own_devices = (a.devices() for a in batch.own.values() if isinstance(a, jax.Array))
    on_host = placement.on_host and all(len(devices) == 1 for devices in own_devices)
    refusals: dict[int, str]
    if placement.target is not None:
        batch, on_host, refusals = placement.fetch(batch), True, {}
        with showing(how.progress, label):
            path, sound, _ = map_on_target(batch, job, placement.target, how.chunk_size)
    elif on_host:
        batch = placement.fetch(batch)
        path, sound, refusals = _fit_on_host(compressed(batch, job), job, how, label)
    else:
        with showing(how.progress, label):
            path, sound, each = map_on_devices(batch, job, how.chunk_size)
        if each is not None and is_traced(batch.own.get("y")):
            classes = take_members(each, sound.argmax())
        refusals = {}
    classes = classes if batch.classes is None else batch.classes
    if is_traced(path) or not getattr(sound, "is_fully_addressable", True):
        return with_labels(blanked(path, sound), batch.call, classes)
    _warn(batch, job, path, np.asarray(sound), refusals)
    path = path if sound.all() else blanked(path, sound)
    return with_labels(placement.deliver(path) if on_host else path, batch.call, classes)


def _with_holes_in_y(job: pipeline.Job, batch: Batch) -> pipeline.Job:
    """Members share the y of `job`, but a row that its weights excuse may count for others."""
    holes = incomplete_rows(read_response(batch.call.data.y, len(job.data.y), batch.call.loss))
    if not (is_traced(holes) or holes.any()):
        return job
    y = select_rows(~holes, job.data.y, np.array(np.nan, job.data.y.dtype))
    return job._replace(data=job.data._replace(y=y))


def _prepare_member(batch: Batch, index: int) -> Prepared:
    if index in batch.strangers:
        raise ValueError(
            f"y has a label that is not among {listed(np.asarray(batch.classes).tolist())}."
        )
    return prepare(member(batch.call, batch.rows(index)))


def _first_sound(batch: Batch) -> Prepared:
    """This checks what is shared, before anything compiles."""
    for index in range(batch.size):
        with contextlib.suppress(ValueError):
            return _prepare_member(batch, index)
    try:
        return _prepare_member(batch, 0)
    except ValueError as error:
        error.add_note("This is about member 0, but no other member can be fitted either.")
        raise


def _fit_on_host(
    batch: Batch, job: pipeline.Job, how: Execution, label: str
) -> tuple[Path, Array, dict[int, str]]:
    """The paths, which members are sound, and what is known of why the rest are not."""
    X = member(batch.call, batch.rows(0)).data.X
    if _pays_to_compile(batch.size, X, job) if how.compiled is None else how.compiled:
        with showing(how.progress, label, -(-batch.size // HOST_CHUNK)) as bar:
            path, sound, _ = map_on_threads(batch, job, count_threads(how.threads), bar)
        return path, sound, {}

    def fit(index: int) -> Path | ValueError:
        try:
            job = _prepare_member(batch, index).job
            with host_context():
                return pipeline.run(job._replace(settings=job.settings._replace(may_stop=False)))
        except ValueError as error:
            return error

    with showing(how.progress, label, batch.size) as bar:
        results = map_tasks(fit, range(batch.size), count_threads(how.threads, X), bar)
    refusals = {i: str(error) for i, error in enumerate(results) if isinstance(error, ValueError)}
    if len(refusals) == batch.size:
        raise ValueError(f"No member can be fitted. In member 0: {refusals[0]}")
    filler = next(path for path in results if isinstance(path, Path))
    path = stack_paths([path if isinstance(path, Path) else filler for path in results])
    return path, np.array([i not in refusals for i in range(batch.size)]), refusals


def _pays_to_compile(members: int, X: Any, job: pipeline.Job) -> bool:
    small = X.shape[0] * job.layout.size <= _COMPILED_ENTRIES
    small &= job.layout.size <= _COMPILED_COLUMNS
    usual = isinstance(X, Dense) and job.solver.lambda_order != "own"
    return members >= _COMPILED_MEMBERS and small and usual


def _warn(
    batch: Batch, job: pipeline.Job, path: Path, sound: Array, refusals: dict[int, str]
) -> None:
    known = ~np.isnan(np.asarray(path.objective))
    if bad := np.flatnonzero(~(sound & known.any(axis=1))).tolist():
        reason = refusals.get(bad[0], "no point of its path was reached.")
        try:
            _prepare_member(batch, bad[0])
        except ValueError as error:
            reason = str(error)
        warn_caller(
            f"{len(bad)} of {batch.size} members could not be fitted, and are NaN: {listed(bad)}. "
            f"In member {bad[0]}: {reason}",
            ConvergenceWarning,
        )
    if job.solver.lambda_order != "own" and batch.call.settings.max_active is None:
        known |= known.any(axis=1, keepdims=True)  # NaN is then a failure, and not padding
    missed = np.flatnonzero(sound & (known & ~np.asarray(path.converged)).any(axis=1)).tolist()
    path = jax.device_get(path) if missed else path
    complaints = {i: job.solver.complaint(path[i, known[i]]) for i in missed}
    if missed := [i for i in missed if complaints[i]]:
        warn_caller(
            f"{len(missed)} of {batch.size} members fell short: {listed(missed)}. "
            f"In member {missed[0]}: {complaints[missed[0]]}",
            ConvergenceWarning,
        )
