"""One of two processes that each hold half of the rows. Run by test_devices.py."""

import re
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from reference import close, make

import jaxpath as jp

port, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(
    f"127.0.0.1:{port}", 2, rank, coordinator_bind_address=f"127.0.0.1:{port}"
)

X, y = make("binomial", 148, 300)
options = {"loss": "binomial", "n_lambdas": 10, "lambda_min_ratio": 0.1}
want = jp.fit_path(X, y, **options)

rows = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
mine = slice(74 * rank, 74 * (rank + 1))
X, y = (jax.make_array_from_process_local_data(rows, a[mine].astype("float32")) for a in (X, y))

fit = jax.jit(lambda X, y: jp.fit_path(X, y, throw=False, **options)).lower(X, y).compile()
path = fit(X, y)
assert np.asarray(path.converged).all()
close(np.asarray(path.objective), want.objective, 1e-4)

text = fit.as_text()
assert "all-reduce" in text
gathered = re.findall(r"\[([\d,]+)\]\S* (?:all-gather|all-to-all)", text)
assert not [shape for shape in gathered if "148" in shape.split(",") and "," in shape], gathered

# Outside `jit`: classes that one process may lack, a report of bad input, and folds.
host, labels = make(n=148, p=6)[0], np.sort(np.arange(148) % 3)
options = {"loss": "multinomial", "lambdas": [0.05, 0.02], "folds": 3}
want = jp.cross_validate(host, labels, **options)
X, y = (jax.make_array_from_process_local_data(rows, a[mine]) for a in (host, labels))
found = jp.cross_validate(X, y, **options)
close(found.mean, want.mean, 1e-2)
close(found.path.objective, want.path.objective, 1e-4)

host[100, 2] = np.nan
with pytest.raises(ValueError, match="row 100, column 2"):
    jp.fit_path(jax.make_array_from_process_local_data(rows, host[mine]), y)

# Host input on this process's own two devices, which do not divide its rows or its members.
(X, y), mesh = make(n=61), jax.sharding.Mesh(jax.local_devices(), ("any",))
if rank == 0:
    with jax.set_mesh(rows.mesh):  # which neither fit may run on
        close(jp.fit_path(X, y, device=mesh).objective, jp.fit_path(X, y).objective)
else:
    ys = np.stack([y, -y, 2 * y])
    close(jp.fit_batch(X, ys, device=mesh).objective, jp.fit_batch(X, ys).objective)
