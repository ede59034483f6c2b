"""One compiled fit, mapped over the members of a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxpath._fit import pipeline
from jaxpath._fit.launch import Call, prepare
from jaxpath._fit.members import Batch, member
from jaxpath._fit.placement import Placement
from jaxpath._fit.workers import map_tasks
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, is_traced
from jaxpath._runtime.chunks import in_chunks
from jaxpath._runtime.compiling import compiles_for_cpu, jit
from jaxpath._runtime.derivatives import with_derivative_of
from jaxpath._runtime.devices import Target, to_host
from jaxpath._runtime.progress import Progress
from jaxpath._solvers.base import Solution

HOST_CHUNK = 16  # members in one call: few enough to share out evenly, and to heed Ctrl-C
_HOST = Placement(True, np.dtype(float), None)
_CHUNK_ENTRIES = 1 << 26
_WORKING_ROWS = 64  # about how many vectors of each length a fit holds

Fitted = tuple[Path, Array, Array | None]  # and for each member, whether it is sound; its classes


def count_abreast(job: pipeline.Job) -> int:
    """Under `vmap` both sides of each branch run, and every loop waits for the slowest member.

    So a CPU does best with one fit at a time.
    """
    return 1 if compiles_for_cpu() else _most_abreast(job)


def _most_abreast(job: pipeline.Job) -> int:
    (n, p), settings = job.data.X.shape, job.settings
    k, m = job.layout.size, job.layout.size // p
    points = settings.n_lambdas if settings.lambdas is None else len(settings.lambdas)
    entries = jax.tree.leaves(job.data.X)[0].size + points * k
    return max(_CHUNK_ENTRIES // (entries + _WORKING_ROWS * (n * m + k + min(n * m, k) ** 2)), 1)


def map_on_devices(batch: Batch, job: pipeline.Job, size: int | None) -> Fitted:
    return _map_where_they_lie(_traceable(batch, job), batch.own, job, size)


def map_on_target(batch: Batch, job: pipeline.Job, target: Target, size: int | None) -> Fitted:
    """For host arrays. Several devices share the members."""
    with target.context():
        own = [id(values) for values in batch.own.values()]
        call, sent = target.send((_traceable(batch, job), batch.own), lambda leaf: id(leaf) in own)
        fitted = to_host(_map_where_they_lie(call, sent, job, size or count_abreast(job)))
    return jax.tree.map(lambda values: values[: batch.size], fitted)


def _map_where_they_lie(call: Call, own: dict, job: pipeline.Job, size: int | None) -> Fitted:
    """Members that are known to be sharded need no communication.

    Only `vmap` lets the compiler shard them by itself.
    """
    shardings = (
        jax.typeof(a).sharding if is_traced(a) else getattr(a, "sharding", None)
        for a in own.values()
    )
    for sharding in shardings:
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            size = size or count_abreast(job)
            return _map_shards(call, own, size, sharding.mesh, sharding.spec[0])
    size = size or (count_abreast if jax.device_count() == 1 else _most_abreast)(job)
    return _map_members(call, own, size, is_traced((call, own)))


def map_on_threads(batch: Batch, job: pipeline.Job, threads: int, progress: Progress) -> Fitted:
    """For host arrays. Chunks have one size, so that the number of members compiles nothing."""
    call = _traceable(batch, job)
    call = call._replace(data=call.data._replace(X=_HOST.cast_matrix(call.data.X)))

    def fit_chunk(start: int) -> Fitted:
        own = batch.rows(np.minimum(start + np.arange(HOST_CHUNK), batch.size - 1))
        with _HOST.context():
            return jax.device_get(_map_members(call, _HOST.cast_floats(own), 1, False))

    starts = range(0, batch.size, HOST_CHUNK)
    chunks = map_tasks(fit_chunk, starts[:1], 1, progress)  # only one thread should compile
    chunks += map_tasks(fit_chunk, starts[1:], threads, progress)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: batch.size], *chunks)


def _traceable(batch: Batch, job: pipeline.Job) -> Call:
    """The call without text labels, and with counts that stay static."""
    call, limit = batch.call, batch.call.settings.max_active
    settings = call.settings._replace(
        n_lambdas=job.settings.n_lambdas,
        intercept=job.settings.intercept,
        standardize=job.settings.standardize,
        max_active=None if limit is None else int(limit),
    )
    data = call.data._replace(y=None if "y" in batch.own else job.data.y)
    return call._replace(data=data, settings=settings, warm_start=job.warm_start, target=None)


def _fit_members(call: Call, own: dict[str, Array], size: int, derivatives: bool = True) -> Fitted:
    def fit(own: dict[str, Array], found: Solution | None = None) -> tuple[Fitted, Solution | None]:
        job, placement, classes = prepare(member(call, own))
        with placement.context():
            path, found = pipeline.run_from(job, found)
            return (path, jnp.asarray(job.valid), classes), found

    return map_fits(fit, own, size, derivatives)


def map_fits(fit: Callable, own: dict[str, Array], size: int, derivatives: bool) -> Any:
    """`fit(member, found)` gives results, and the solution that it can be given as `found`."""
    count = len(jax.tree.leaves(own)[0])
    if size > 1 and size >= count:
        return jax.vmap(fit)(own)[0]
    even = -(-count // -(-count // size))
    fitted, found = lax.map(fit, own) if size == 1 else in_chunks(jax.vmap(fit), own, even)
    if found is None or not derivatives:
        return fitted
    # A loop forgets implicit rules after one reverse pass, so derivatives are taken outside it.
    return jax.tree.map(with_derivative_of, fitted, jax.vmap(fit)(own, found)[0])


_map_members = _HOST._replace(on_host=False).runner(_fit_members)


@jit
def _map_shards(call: Call, own: dict[str, Array], size: int, mesh: Any, axis: Any) -> Fitted:
    spec = PartitionSpec(axis)
    return jax.shard_map(
        lambda own: _fit_members(call, own, size),
        mesh=mesh,
        in_specs=spec,
        out_specs=spec,
        check_vma=False,
    )(own)
