"""The paths of many members as one `Path` with a leading axis."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxpath._problem.coefficients import Coefficients
from jaxpath._results.path import Path
from jaxpath._results.points import amended, map_points
from jaxpath._runtime.backend import Array, select_rows


def stack_paths(paths: Sequence[Path]) -> Path:
    """On the host. Short paths end in NaN, and only columns that some member uses are stored."""
    count = max(len(path.lambdas) for path in paths)

    def lengthen(values: Array) -> Array:
        rest = np.full((count - len(values), *values.shape[1:]), _blank(values), values.dtype)
        return np.concatenate([values, rest])

    paths = [path if len(path.lambdas) == count else map_points(path, lengthen) for path in paths]
    coef = Coefficients.stack([path.internal.coefficients for path in paths])
    values = coef.values.reshape(len(paths), count, -1 if coef.values.size else 0)
    bare = [amended(path, coefficients=None, spread=None) for path in paths]
    stacked = jax.tree.map(_stack_leaves, *bare)
    values[np.isnan(stacked.lambdas)] = np.nan
    internals = [path.internal for path in paths]
    spreads = [i.coefficients.with_values(np.asarray(i.spread)[None]) for i in internals]
    spread = Coefficients.stack(spreads).values if values.size else None
    if not values.size:  # a column to carry the NaN of a bad member
        coef, values = (
            Coefficients(values, np.arange(1), coef.width),
            0 * stacked.lambdas[..., None],
        )
    return amended(stacked, coefficients=coef.with_values(values), spread=spread)


def _stack_leaves(*leaves: Array) -> Array:
    """Members have baseline hazards with different numbers of steps; the last step repeats."""
    if len({np.shape(leaf) for leaf in leaves}) == 1:
        return np.stack(leaves)
    shape = np.max([leaf.shape for leaf in leaves], axis=0)
    return np.stack([np.pad(a, [(0, n) for n in shape - a.shape], mode="edge") for a in leaves])


def blanked(path: Path, sound: Array) -> Path:
    """The batch with NaN and `converged=False` at every point of the members that are not sound."""
    return map_points(path, lambda values: select_rows(sound, values, _blank(values)))


def _blank(values: Array) -> Array:
    return np.array(np.nan if values.dtype.kind == "f" else 0, values.dtype)
