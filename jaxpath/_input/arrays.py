"""From what users hold to arrays of numbers, with errors that name the place."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpath._input.schema import ByName, is_named
from jaxpath._input.untidy import warn_of_spellings
from jaxpath._runtime.backend import Array, is_traced, namespace, on_host


def is_sparse(value: Any) -> bool:
    """Whether it is a SciPy or JAX sparse matrix, told without importing either."""
    return type(value).__module__.startswith(("scipy.sparse", "jax.experimental.sparse"))


def as_array(value: Any, name: str) -> Array:
    """A JAX array as it is, and anything else as a NumPy array of any kind."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    if np.ma.is_masked(value):
        place = _place(np.argwhere(np.ma.getmaskarray(value))[0])
        raise ValueError(f"{name} has a masked (missing) value{place}; drop or fill it.")
    if is_sparse(value):
        raise TypeError(f"{name} is a sparse matrix; pass a dense array.")
    try:
        return np.asarray(_narrowed(value))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error


def _narrowed(value: Any) -> Any:
    """NumPy has no integers of 128 bits, and polars panics when asked for them."""
    if type(value).__module__.startswith("polars"):
        if hasattr(value, "dtypes") and any("Int128" in str(kind) for kind in value.dtypes):
            return value.rows()
        if "Int128" in str(getattr(value, "dtype", "")):
            return value.to_list()
    return value


def is_missing(cell: Any) -> bool:
    """Whether it is None, NaN, or pandas' NA, which is not even unequal to itself."""
    same = cell is not None and cell == cell
    return not isinstance(same, np.ndarray) and same is not True and same is not np.True_


def as_numbers(value: Any, name: str) -> Array:
    """Real numbers: float64 on the host, and any real dtype in JAX."""
    array = as_array(value, name)
    if array.dtype.kind in "cMm":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    if not on_host(array):
        return array
    try:
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        numbers = np.empty(array.shape)
        for index, cell in np.ndenumerate(array.astype(object)):
            try:
                numbers[index] = np.nan if is_missing(cell) else float(cell)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} must hold numbers, but has {cell!r}{_place(index)}."
                ) from None
        return numbers


def as_parameter(value: Any) -> Array:
    """Numbers and lists as floats, so that a new value compiles nothing. None stays None.

    Numbers that are given by name wait, as a `ByName`, for the names of X.
    """
    if value is None or isinstance(value, jax.Array | ByName):
        return value
    if is_named(value):
        names = tuple(str(name) for name, _ in value.items())
        values = as_parameter([number for _, number in value.items()])
        if values.ndim != 1 or len(set(names)) < len(names):
            raise ValueError(f"Each name must come once, with one number, unlike in {value!r}.")
        return ByName(names, values)
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(_narrowed(value), dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Parameters of losses and penalties must be numbers, not {value!r}."
        ) from error
    return float(array) if array.ndim == 0 else array


def as_scalar(value: Any) -> Array:
    number = as_parameter(value)
    if number is None or np.ndim(number):
        raise ValueError(f"This parameter must be one number, not {value!r}.")
    return number


def read_labels(value: Any, name: str, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in sorted order, and the position of each entry among them."""
    rule = f"{name} must be one label for each {unit}, all numbers or all text, with none missing."
    try:
        labels = np.asarray(_narrowed(value))
        names, index = np.unique(labels, return_inverse=True)
        missing = (names != names).any()
    except (TypeError, ValueError) as error:
        raise ValueError(rule) from error
    if labels.ndim != 1 or missing:
        raise ValueError(rule)
    warn_of_spellings(name, names.tolist(), index)
    return names, index


class Checks:
    """Raises at once for values that are known, and remembers the checks of traced ones."""

    def __init__(self) -> None:
        self._deferred: list[tuple[Array, str]] = []

    def refuse(
        self, bad: Array, problem: str, values: Array | None = None, names: tuple | None = None
    ) -> None:
        """Fail where `bad` holds. `problem` is a sentence without its full stop.

        `names` are those of the entries, and serve only if there is one for each.
        """
        if is_traced(bad):
            self._deferred.append((jnp.any(bad), problem + "."))
        elif bad.any():
            index = tuple(np.argwhere(np.asarray(bad))[0])
            found = "" if values is None or np.shape(values) != bad.shape else f" {values[index]}"
            named = names is not None and bad.shape == (len(names),)
            where = f" for {names[index[0]]!r}" if names and named else _place(index)
            raise ValueError(problem + (f" (found{found}{where})." if found or where else "."))

    def finite(self, values: Array, name: str) -> None:
        if (
            on_host(values)
            and values.ndim == 2
            and np.isfinite(np.ones(len(values)) @ values).all()
        ):
            return  # a sum shows it in one fast pass
        problem = f"{name} has a missing (NaN) or infinite value; drop or fill it"
        self.refuse(~namespace(values).isfinite(values), problem, values)

    def passed(self, throw: bool) -> Array:
        """Whether the traced checks hold. With `throw`, using the answer raises if they do not."""
        if not self._deferred:
            return np.True_
        failures, problems = zip(*self._deferred, strict=True)
        count = len(failures)
        first = jnp.asarray(count)
        for place in reversed(range(count)):  # JAX cannot stack them if only some are sharded
            first = jnp.where(failures[place], place, first)
        passed = first == count
        if not throw:
            return passed
        return eqx.branched_error_if(passed, ~passed, first % count, problems)


def read_offset(value: Any, shape: tuple[int, ...], checks: Checks) -> Array:
    """An offset for linear predictors of shape (n,) or (n, m)."""
    offset = as_numbers(0.0 if value is None else value, "offset")
    if offset.shape not in ((), shape[:1], shape):
        raise ValueError(
            f"offset must have shape {shape}, to match X and y, but has {offset.shape}."
        )
    checks.finite(offset, "offset")
    return namespace(offset).broadcast_to(offset.T, shape[::-1]).T


def _place(index: Any) -> str:
    if len(index) == 2:
        return f" at row {index[0]}, column {index[1]}"
    return f" at position {', '.join(map(str, index))}" if len(index) else ""
