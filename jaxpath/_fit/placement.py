"""Where a fit runs, in what precision, and in what form its results come back."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._design.blocks import Blocks
from jaxpath._design.dense import Dense
from jaxpath._design.design import Matrix
from jaxpath._design.sparse import Sparse
from jaxpath._fit.model import is_users_own
from jaxpath._losses.base import Loss
from jaxpath._penalties.base import Penalty
from jaxpath._runtime.backend import Array, is_traced
from jaxpath._runtime.compiling import device_context, host_context, jit
from jaxpath._runtime.devices import Target, to_host
from jaxpath._runtime.meshes import refuse_varying, with_auto_axes

T = TypeVar("T")


class Placement(NamedTuple):
    """Values that are known and on one CPU are fitted on the host, in double precision.

    With a `target`, they are only checked there.
    """

    on_host: bool
    dtype: np.dtype  # of the results
    device: Any  # for the results of a host fit of JAX input
    target: Target | None = None
    without_x64: bool = False  # so that not even a constant is a double

    @staticmethod
    def of(
        X: Any, *others: Any, closure_is_traced: bool = False, target: Target | None = None
    ) -> "Placement":
        """X, an array or a `Matrix`, decides the form of the results."""
        inputs, X = (X, others), jax.tree.leaves(X)[0]
        traced = closure_is_traced or is_traced(inputs)
        refuse_varying(inputs)
        if target is not None:
            if traced:
                raise TypeError(
                    "device cannot be used under jit, vmap or grad, where a fit runs where its "
                    "input is; use jax.device_put on X."
                )
            home = target.devices[0] if isinstance(X, jax.Array) else None
            return Placement(True, target.dtype, home, target)
        if not isinstance(X, jax.Array):
            return Placement(not traced, _default_float() if traced else np.dtype(float), None)
        floating = jnp.issubdtype(X.dtype, jnp.floating)
        dtype = np.dtype(jnp.promote_types(X.dtype, "float32")) if floating else _default_float()
        if not traced and len(X.devices()) == 1 and (device := X.devices().pop()).platform == "cpu":
            return Placement(True, dtype, device)
        return Placement(False, dtype, None).for_inputs(inputs)

    def for_inputs(self, inputs: Any) -> "Placement":
        """JAX cannot switch x64 off around wider arrays, which a user's code may also hold."""
        if self.on_host or self.dtype != np.float32:
            return self
        leaves = jax.tree.leaves(inputs, is_leaf=_is_foreign)
        wide = (isinstance(leaf, jax.Array) and leaf.dtype.itemsize > 4 for leaf in leaves)
        return self._replace(without_x64=not (any(wide) or any(map(_is_foreign, leaves))))

    @property
    def gives_numpy(self) -> bool:
        return self.on_host and self.device is None

    @property
    def runs_on_host(self) -> bool:
        return self.on_host and self.target is None

    @property
    def working_dtype(self) -> np.dtype:
        return np.dtype(float) if self.runs_on_host else self.dtype

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with (
            host_context() if self.on_host else device_context(self.dtype),
            jax.enable_x64(False) if self.without_x64 else contextlib.nullcontext(),
        ):
            yield

    def fetch(self, tree: T) -> T:
        """For a host fit, JAX arrays as NumPy views."""
        return to_host(tree) if self.on_host else tree

    def cast(self, array: Array) -> Array:
        """In the working precision."""
        return np.asarray(array, float) if self.on_host else jnp.asarray(array, self.dtype)

    def cast_matrix(self, X: Matrix) -> Matrix:
        if isinstance(X, Dense):
            return Dense(self.cast(X.array))
        if isinstance(X, Blocks):
            return X if self.on_host else self.cast_matrix(X.as_sparse())
        if self.on_host:
            return X if X.data.dtype == float else X.with_data(self.cast(X.data))
        return Sparse(self.cast(X.data), jnp.asarray(X.rows), jnp.asarray(X.columns), X.shape)

    def cast_floats(self, tree: T) -> T:
        return jax.tree.map(lambda leaf: self.cast(leaf) if _is_float(leaf) else leaf, tree)

    def runner(self, function: Callable[..., T]) -> Callable[..., T]:
        if self.target is not None:
            return functools.partial(self.target.run, function)
        return function if self.on_host else _compiled(function)

    def deliver(self, tree: T) -> T:
        """Results of a host fit of JAX input, as JAX arrays of its dtype on its device."""
        if self.device is None:
            return tree

        def convert(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "biuf":
                return leaf
            return jax.device_put(leaf.astype(self.dtype) if _is_float(leaf) else leaf, self.device)

        return jax.tree.map(convert, tree)


@functools.cache
def _compiled(function: Callable[..., T]) -> Callable[..., T]:
    return jit(with_auto_axes(function))


def _is_foreign(node: Any) -> bool:
    return isinstance(node, Loss | Penalty) and is_users_own(node)


def _is_float(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def _default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))
