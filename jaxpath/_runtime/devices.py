"""The device that a user names, and moving arrays there and back."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpath._runtime.backend import Array, is_traced, on_host
from jaxpath._runtime.compiling import Held, at_once_on, jit
from jaxpath._runtime.memory import require_memory

T = TypeVar("T")

_AXIS = "shares"
_PLATFORMS = "cpu", "gpu", "tpu"


class Target:
    """One device, or several that share the work. What it was last sent is not sent again."""

    def __init__(self, devices: list[Any], single: bool) -> None:
        self.devices = devices
        self.dtype = np.dtype("float32" if single or devices[0].platform == "tpu" else float)
        self._sent: dict[tuple[int, bool], tuple[Array, Array]] = {}

    def context(self) -> contextlib.AbstractContextManager:
        own = next(d for d in self.devices if d.process_index == jax.process_index())
        return at_once_on(own, self.dtype)

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Compiled, with NumPy results. Arrays as long as the largest, X, are shared by rows."""
        leaves = [leaf for leaf in Held.of(arguments).dynamic if np.ndim(leaf)]
        rows = len(max(leaves, key=np.size))
        with self.context():
            sent = self.send(arguments, lambda leaf: np.shape(leaf)[:1] == (rows,))
            lengths = tuple(np.shape(leaf)[:1] for leaf in Held.of(arguments).dynamic)
            return to_host(_unpadded(function)(Held.of(sent), lengths))

    def send(self, tree: T, is_shared: Callable[[Array], bool]) -> T:
        """Within `context`. A shared array repeats its last row until the devices divide it."""
        held = Held.of(tree)
        numbers = sum(map(np.size, held.dynamic)) // len(self.devices)
        cure = "give device= a Mesh of more devices, or X in float32"
        require_memory(numbers, "The data", cure, self.dtype.itemsize, self.devices[0])
        keys = [(id(leaf), len(self.devices) > 1 and is_shared(leaf)) for leaf in held.dynamic]
        self._sent = {
            key: self._sent.get(key) or (leaf, self._put(leaf, key[1]))
            for key, leaf in zip(keys, held.dynamic, strict=True)
        }
        return Held([self._sent[key][1] for key in keys], held.static).tree

    def _put(self, leaf: Array, shared: bool) -> Array:
        array = np.asarray(leaf)
        array = array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array
        if len(self.devices) == 1:
            return jax.device_put(array, self.devices[0])
        if shared and (spare := -len(array) % len(self.devices)):
            array = np.concatenate([array, array[-1:].repeat(spare, axis=0)])
        spec = PartitionSpec(_AXIS) if shared else PartitionSpec()
        return jax.device_put(array, NamedSharding(Mesh(self.devices, (_AXIS,)), spec))


@functools.cache
def _unpadded(function: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(function)
    def call(held: Held, lengths: tuple) -> T:
        leaves = [a[tuple(map(slice, n))] for a, n in zip(held.dynamic, lengths, strict=True)]
        return function(*Held(leaves, held.static).tree)

    return jit(call)


def read_device(device: Any, X: Any) -> Target | None:
    """None for the default, and for an X that is there already. X as given sets the precision."""
    if device is None:
        return None
    if isinstance(device, Mesh):
        devices = list(device.devices.flat)
    elif isinstance(device, jax.Device):
        devices = [device]
    elif not isinstance(device, str):
        raise TypeError(
            f"device must be a jax.Device, a name such as 'gpu', or a Mesh, not {device!r}."
        )
    elif not (devices := _devices_of(device)[:1]):
        known = ", ".join(f"{d.platform} {d.id}" for name in _PLATFORMS for d in _devices_of(name))
        raise ValueError(
            f"There is no device {device!r}; JAX has {known}. For an NVIDIA GPU, install jaxpath "
            "with its extra named cuda."
        )
    if isinstance(X, jax.Array) and not is_traced(X) and X.devices() == set(devices):
        return None
    kind = getattr(X, "dtype", None)
    return Target(devices, isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize < 8)


def _devices_of(platform: str) -> list[Any]:
    try:
        return jax.local_devices(backend=platform) if platform else []
    except RuntimeError:
        return []


def to_host(tree: T) -> T:
    """Known JAX arrays as NumPy's. Parts on other processes are gathered, so all must call this."""

    def fetch(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        if leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(leaf, tiled=True)

    return tree if on_host(*jax.tree.leaves(tree)) else jax.tree.map(fetch, tree)
