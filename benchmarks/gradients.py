"""The cost of a whole path's gradient beside that of the path: python -m benchmarks.gradients"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpath as jp
from benchmarks.timing import measure, print_row
from benchmarks.workloads import generated

CASES = [  # rows, columns, loss and the size of a group
    (1_000, 200, "gaussian", 1),
    (4_000, 60, "binomial", 1),
    (100, 2_000, "gaussian", 1),
    (1_000, 200, "gaussian", 5),
    (200, 1_000, "gaussian", 5),
]


def compare(n: int, p: int, family: str, group_size: int) -> list:
    work = generated(n, p, family, chain=0.5, group_size=group_size)
    penalty = jp.GroupLasso(np.arange(p) // group_size) if group_size > 1 else jp.Lasso()

    def size(X: jax.Array, y: jax.Array) -> jax.Array:
        path = jp.fit_path(X, y, loss=family, penalty=penalty, lambdas=work.lambdas, throw=False)
        return jnp.sin(path.coef).sum()

    X, y = jnp.asarray(work.X), jnp.asarray(work.y)
    fit, gradient = (
        measure(lambda f=f: jax.block_until_ready(f(X, y)))
        for f in (jax.jit(size), jax.jit(jax.value_and_grad(size)))
    )
    times = fit.warm * 1e3, gradient.warm * 1e3, gradient.warm / fit.warm, fit.first, gradient.first
    return [f"{n} x {p} {family}, {type(penalty).__name__}", *times]


if __name__ == "__main__":
    names = (
        "problem",
        "fit, ms",
        "with gradient in X, ms",
        "ratio",
        "first fit, s",
        "first gradient, s",
    )
    print_row(names, header=True)
    with jax.enable_x64():
        for case in CASES:
            print_row(compare(*case))
