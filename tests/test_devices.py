"""Rows sharded over processes and devices, and lowering for accelerators."""

import pathlib
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpath as jp


def test_two_processes_that_each_hold_their_own_rows():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = str(listener.getsockname()[1])
    script = pathlib.Path(__file__).with_name("sharded_worker.py")
    workers = [
        subprocess.Popen([sys.executable, script, port, rank], stderr=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        for worker in workers:
            errors = worker.communicate(timeout=300)[1]
            assert worker.returncode == 0, errors[-3000:]
    finally:
        for worker in workers:
            worker.kill()


GROUPS = jp.GroupLasso(np.arange(40) // 4)
CASES = {
    "pivoting": ("binomial", jp.Lasso(), None),
    "sweeps": ("gaussian", jp.ElasticNet(0.5), None),
    "groups": ("gaussian", GROUPS, None),
    "jumps": ("gaussian", jp.MCP(), None),
    "primal-dual": ("gaussian", jp.GeneralizedLasso(jp.chain(40)), None),
    "proximal": ("gaussian", jp.Lasso(), jp.ProximalGradient()),
    "knots": ("gaussian", jp.Lasso(), jp.PredictorCorrector()),
    "tracking": ("gaussian", jp.Ridge(), jp.NewtonTracking()),
    "stagewise": ("gaussian", GROUPS, jp.Stagewise()),
    "frank-wolfe": ("gaussian", jp.Lasso(), jp.FrankWolfe()),
    "seeker": ("gaussian", jp.Bridge(0.5), jp.PathSeeker()),
    "descent": ("gaussian", jp.Ridge(), jp.GradientDescent()),
}


@pytest.mark.parametrize("name", CASES)
def test_every_solver_lowers_for_accelerators(name):
    loss, penalty, solver = CASES[name]
    fit = jax.jit(
        lambda X, y: jp.fit_path(X, y, loss=loss, penalty=penalty, solver=solver, throw=False)
    )
    shapes = jax.ShapeDtypeStruct((6, 40), jnp.float32), jax.ShapeDtypeStruct((6,), jnp.float32)
    leaves = jax.jit(lambda X, y: jax.tree.leaves(fit(X, y)))
    module = jax.export.export(leaves, platforms=["cuda", "tpu"])(*shapes).mlir_module()
    assert "callback" not in module
    assert "f64" not in module
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
