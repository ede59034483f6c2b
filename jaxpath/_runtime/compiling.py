"""Compiling functions of any pytree, and the settings under which they run."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxpath._runtime.backend import ROW_GROUP, WINDOW, Array, empty, is_traced, on_host
from jaxpath._runtime.chunks import for_leading_rows, in_chunks
from jaxpath._runtime.debugging import debugging_off
from jaxpath._runtime.memory import keep_freed_blocks

T = TypeVar("T")
P = ParamSpec("P")

_SMALL = 1 << 13  # entries of an array, up to which a call takes longer than its arithmetic
_LARGE = 1 << 17  # from which XLA's threads repay waking them, and one row at a time saves memory

_Option: TypeAlias = tuple[str, Any]  # of XLA, for a CPU
# The widest vectors, and no library kernels for sums, which would store each of their operands.
_FOR_LARGE = ("xla_cpu_prefer_vector_width", 512), ("xla_cpu_experimental_ynn_fusion_type", "")
_FOR_MEDIUM = *_FOR_LARGE, ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
# This compiles twice as fast, but vectorises less well.
_FOR_SMALL = *_FOR_MEDIUM, ("xla_cpu_use_fusion_emitters", False)
_LEVEL = "xla_backend_optimization_level", 1  # higher ones compile more slowly, and run no faster

_NUMBERS = np.ndarray, np.generic, float, jax.Array
_DYNAMIC = object()
_HOSTING: contextvars.ContextVar[Any] = contextvars.ContextVar("hosting", default=None)


@contextlib.contextmanager
def host_context() -> Iterator[None]:
    """Double precision on the CPU, at once, even inside a caller's trace."""
    keep_freed_blocks()
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out, so kernels run on what there is
        cpu = jax.local_devices()[0]
    with at_once_on(cpu, np.dtype(float)):
        token = _HOSTING.set(get_opaque_trace_state())
        try:
            yield
        finally:
            _HOSTING.reset(token)


@contextlib.contextmanager
def at_once_on(device: Any, dtype: np.dtype) -> Iterator[None]:
    """Outside any trace of the caller's, and any mesh, which would outrank the device."""
    with (
        jax.enable_x64(dtype == np.float64),
        jax.core.eval_context(),
        jax.set_mesh(None),
        jax.default_device(device),
        device_context(dtype),
    ):
        yield


def compiles_for_cpu() -> bool:
    """Whether what is being traced will run on a CPU, as far as can be known."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def favours_small_steps(like: Array) -> bool:
    """An accelerator waits at each step, and single precision needs only a few large ones."""
    return like.dtype == np.float64 and compiles_for_cpu()


def call_on(function: Callable[[Array], Array], array: Array) -> Array:
    """Without compiling. NumPy input keeps its double precision, and gives NumPy results."""
    if not on_host(array):
        return function(array)
    with host_context():
        return np.asarray(function(array))


@contextlib.contextmanager
def device_context(dtype: Any = None) -> Iterator[None]:
    """Full-precision products, no debugging modes, and the promotion that solvers expect.

    A fit in a double `dtype` on a CPU has such products without asking. Asking would make those of
    a matrix and a vector ten times slower inside loops, in JAX 0.12.
    """
    exact = dtype is not None and np.dtype(dtype) == np.float64 and compiles_for_cpu()
    with (
        debugging_off(),
        jax.default_matmul_precision("default" if exact else "highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        np.errstate(all="ignore"),  # as in JAX, `where` drops the branch that divides by zero
    ):
        yield


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Held:
    """Any pytree as one that JAX accepts: arrays and floats are its leaves, the rest is static."""

    dynamic: list[Array]
    static: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: Any) -> "Held":
        leaves, structure = jax.tree.flatten(tree)
        traced = [isinstance(leaf, _NUMBERS) for leaf in leaves]
        slots = tuple(_DYNAMIC if t else leaf for leaf, t in zip(leaves, traced, strict=True))
        return Held([leaf for leaf, t in zip(leaves, traced, strict=True) if t], (structure, slots))

    @property
    def tree(self) -> Any:
        (structure, slots), values = self.static, iter(self.dynamic)
        return structure.unflatten([next(values) if s is _DYNAMIC else s for s in slots])


def jit(function: Callable[P, T], options: dict[str, Any] | None = None) -> Callable[P, T]:
    """`jax.jit` that traces arrays and floats, and holds every other leaf static."""
    compiled = _jit_held(function, options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return compiled(Held.of((args, kwargs)))

    return call


def _jit_held(function: Callable[..., T], options: dict[str, Any] | None) -> Callable[[Held], T]:
    def unpack(held: Held) -> T:
        args, kwargs = held.tree
        return function(*args, **kwargs)

    unpack.__name__ = function.__name__  # for profiles
    return jax.jit(unpack, compiler_options=options)


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """A compiled JAX function whose results, outside a trace, are NumPy views."""
    return _with_views(_tuned(function, _options_for))


def loop_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """A `kernel` for a long loop of small steps, where compiling is what costs."""
    return _with_views(_tuned(function, lambda _: _FOR_SMALL))


def row_kernel(function: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
    """A `kernel` of shared arguments and of rows, which compiles once for any number of those.

    The first array of the rows must be a matrix.
    """

    @functools.wraps(function)
    def leading(shared: Any, rows: Any, count: Array) -> T:
        return for_leading_rows(functools.partial(function, shared), rows, count)

    whole, looped = _tuned(function, _options_for), _tuned(leading, lambda _: _FOR_MEDIUM)

    @functools.wraps(function)
    def call(shared: Any, rows: Any) -> T:
        first, *others = jax.tree.leaves((rows, shared))
        if not on_host(first, *others):
            return whole(shared, rows)
        count, length = first.shape
        if 1 < count <= WINDOW and _SMALL // WINDOW < length < _LARGE // ROW_GROUP:
            found = looped(shared, jax.tree.map(_as_window, rows), np.asarray(count))
            return jax.tree.map(lambda part: np.asarray(part)[:count], found)
        size = WINDOW if length <= _SMALL // WINDOW else ROW_GROUP
        size = 1 if count == 1 or length >= _LARGE else size
        return in_chunks(functools.partial(whole, shared), rows, size)

    return call


def _options_for(arrays: list[Array]) -> tuple[_Option, ...]:
    size = max([getattr(array, "size", 1) for array in arrays], default=0)
    return _FOR_SMALL if size <= _SMALL else _FOR_MEDIUM if size < _LARGE else _FOR_LARGE


def _as_window(rows: np.ndarray) -> np.ndarray:
    """With more rows, of which only those that fill the last group are set."""
    if len(rows) == WINDOW:
        return rows
    window = empty((WINDOW, *rows.shape[1:]), rows)
    window[: len(rows)] = rows
    window[len(rows) : len(rows) + -len(rows) % ROW_GROUP] = rows[-1]
    return window


def _tuned(
    function: Callable[P, T], choose: Callable[[list], tuple[_Option, ...]]
) -> Callable[P, T]:
    """`jit` with options for the size of its arrays, unless inside another, which forbids them."""
    variants: dict[Any, Callable[[Held], T]] = {}

    def compiled(options: Any) -> Callable[[Held], T]:
        if options not in variants:  # threads must agree on one, or each would compile its own
            variants.setdefault(options, _jit_held(function, options and _usable(options)))
        return variants[options]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        held, outermost = Held.of((args, kwargs)), get_opaque_trace_state() == _HOSTING.get()
        return compiled(choose(held.dynamic) if outermost else None)(held)

    return call


def _with_views(compiled: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(compiled)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        result = compiled(*args, **kwargs)
        return result if is_traced(result) else jax.tree.map(np.asarray, result)

    return call


def _usable(options: tuple[_Option, ...]) -> dict[str, Any]:
    """A user who has asked JAX for quick compiling has a lower level already."""
    quick = jax.config.values.get("jax_disable_most_optimizations")
    return _known(options if quick else (*options, _LEVEL))


@functools.cache
def _known(options: tuple[_Option, ...]) -> dict[str, Any]:
    """They differ between versions. Unlike a flag, an unknown option raises and does not abort."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        singles = [(option,) for option in options if len(options) > 1]
        return {name: value for single in singles for name, value in _known(single).items()}
    return dict(options)
