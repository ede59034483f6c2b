"""Loops that are compiled as one kernel, and the precision of products inside loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import close

import jaxpath as jp
from jaxpath._runtime.tight_loops import _MUST_ASK, place_of_largest, tight_loop
from jaxpath._solvers.coordinate import driver
from jaxpath._solvers.coordinate.forms import MOST_FACTORED

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    "values", [[1, 3, 3, 2], [0, 0, 0], [-np.inf, -np.inf], [-np.inf, -5, np.inf, np.inf], [7]]
)
def test_the_place_of_the_largest_is_the_first(values):
    assert place_of_largest(jnp.array(values, float)) == np.argmax(values)


@tight_loop
def gauss_seidel(matrix, right):
    def update(count, solution):
        index = count % len(right)
        change = (right - matrix @ solution)[index] / matrix[index, index]
        return solution.at[index].add(change)

    return lax.fori_loop(0, 30 * len(right), update, 0 * right)


def test_a_tight_loop_is_one_kernel_and_can_be_mapped():
    rng = np.random.default_rng(0)
    matrix, rights = np.corrcoef(rng.normal(size=(40, 900))), rng.normal(size=(3, 40))
    mapped = jax.jit(jax.vmap(gauss_seidel, (None, 0)))
    close(mapped(matrix, rights), np.linalg.solve(matrix, rights.T).T, 1e-10)
    if _MUST_ASK and jax.default_backend() == "cpu" and jax.device_count() == 1:
        assert "xla_cpu_small_call" in mapped.lower(matrix, rights).compile().as_text()


@pytest.mark.parametrize("penalty", [jp.ElasticNet(0.9), jp.MCP()], ids=["pivoting", "sweeps"])
def test_the_widest_working_set_needs_no_library_call(penalty, monkeypatch):
    """XLA hands large operations to libraries, and would then refuse to compile the kernel."""
    X = jax.ShapeDtypeStruct((2 * MOST_FACTORED, MOST_FACTORED), float)
    monkeypatch.setattr(driver, "_capacities", lambda *_: [MOST_FACTORED])
    fit = jax.jit(lambda X: jp.fit_path(X, X[:, 0], penalty=penalty, n_lambdas=2).coef)
    assert fit.lower(X).compile().out_info.shape == (2, MOST_FACTORED)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator must always be asked")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_only_single_precision_asks_for_the_highest(dtype):
    X = jax.ShapeDtypeStruct((20, 4), dtype)
    fit = jax.jit(lambda X: jp.fit_path(X, X[:, 0], n_lambdas=2).coef)
    lines = [line for line in fit.lower(X).as_text().splitlines() if "dot_general" in line]
    assert {"HIGHEST" in line for line in lines} == {dtype == "float32"}
