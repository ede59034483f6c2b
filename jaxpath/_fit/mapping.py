"""One compiled fit, mapped over the members of a batch."""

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
from jaxpath._problem.implicit import with_derivative_of
from jaxpath._results.path import Path
from jaxpath._runtime.backend import Array, in_chunks, is_traced
from jaxpath._runtime.compiling import jit
from jaxpath._runtime.progress import Progress
from jaxpath._solvers.base import Solution

HOST_CHUNK = 16  # members in one call: few enough to share out evenly, and to heed Ctrl-C
_HOST = Placement(True, np.dtype(float), None)
_CHUNK_ENTRIES = 1 << 26
_WORKING_ROWS = 64  # about how many vectors of each length a fit holds

Fitted = tuple[Path, Array, Array | None]  # and for each member, whether it is sound; its classes


def _most_abreast(job: pipeline.Job) -> int:
    (n, p), settings = job.data.X.shape, job.settings
    k, m = job.layout.size, job.layout.size // p
    points = settings.n_lambdas if settings.lambdas is None else len(settings.lambdas)
    entries = jax.tree.leaves(job.data.X)[0].size + points * k
    return max(_CHUNK_ENTRIES // (entries + _WORKING_ROWS * (n * m + k + min(n * m, k) ** 2)), 1)


def map_on_devices(batch: Batch, job: pipeline.Job, size: int | None) -> Fitted:
    """Members that are known to be sharded are fitted where they lie, with no communication.

    Under `vmap` both sides of each branch run, and every loop waits for the slowest member, so a
    CPU does best with one at a time. But only `vmap` lets the compiler shard them by itself.
    """
    call, on_cpu = _traceable(batch, job), jax.default_backend() == "cpu"
    shardings = (
        jax.typeof(a).sharding if is_traced(a) else getattr(a, "sharding", None)
        for a in batch.own.values()
    )
    for sharding in shardings:
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            size = size or (1 if on_cpu else _most_abreast(job))
            return _map_shards(call, batch.own, size, sharding.mesh, sharding.spec[0])
    size = size or (1 if on_cpu and jax.device_count() == 1 else _most_abreast(job))
    return _map_members(call, batch.own, size)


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
    return call._replace(data=data, settings=settings, warm_start=job.warm_start)


def _fit_members(call: Call, own: dict[str, Array], size: int, derivatives: bool = True) -> Fitted:
    def fit(own: dict[str, Array], found: Solution | None = None) -> tuple[Fitted, Solution | None]:
        job, placement, classes = prepare(member(call, own))
        with placement.context():
            path, found = pipeline.run_from(job, found)
            return (path, jnp.asarray(job.valid), classes), found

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
