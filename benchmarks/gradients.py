"""The cost of a whole path's gradient beside that of the path: python -m benchmarks.gradients"""

import jax
import jax.numpy as jnp

import jaxpath as jp
from benchmarks.timing import measure, print_row
from benchmarks.workloads import generated

SHAPES = [(1_000, 200, "gaussian"), (4_000, 60, "binomial"), (100, 2_000, "gaussian")]


def compare(n: int, p: int, family: str) -> list:
    work = generated(n, p, family, chain=0.5)

    def size(X: jax.Array, y: jax.Array) -> jax.Array:
        path = jp.fit_path(X, y, loss=family, lambdas=work.lambdas, throw=False)
        return jnp.sin(path.coef).sum()

    X, y = jnp.asarray(work.X), jnp.asarray(work.y)
    fit, gradient = (
        measure(lambda f=f: jax.block_until_ready(f(X, y)))
        for f in (jax.jit(size), jax.jit(jax.value_and_grad(size)))
    )
    times = fit.warm * 1e3, gradient.warm * 1e3, gradient.warm / fit.warm, fit.first, gradient.first
    return [f"{n} x {p} {family}", *times]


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
        for shape in SHAPES:
            print_row(compare(*shape))
