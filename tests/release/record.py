"""Writes what the tests of this folder compare with. It was run once, with release 0.1.0:

    PYTHONPATH=<the unpacked release> python tests/release/record.py

Its output is never written again. A later release adds a folder of its own.
"""

import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
from released import (
    FRAME,
    HERE,
    LABELS,
    LOAD_OPTIONS,
    STRATA,
    TREE,
    Doubled,
    X,
    examples,
    interface,
    observe,
    y,
)
from scipy import sparse

import jaxpath as jp


def quartic(beta):
    return (beta**2 + beta**4).sum()


def distance(tree):
    return sum(((leaf - 1 - i) ** 2).sum() for i, leaf in enumerate(jax.tree.leaves(tree)))


def results():
    few = {"n_lambdas": 3, "lambda_min_ratio": 0.1}
    choose = {"lambdas": [0.3, 0.1, 0.03], "folds": 2}
    amounts, survival = np.exp(y), (np.exp(y).round(1), np.arange(24) % 5 > 0)
    counts, two = np.round(3 * amounts), np.stack([y, y + X[:, 2]], axis=1)
    for name, loss, response in [
        ("probit", jp.Binomial("probit"), LABELS == "yes"),
        ("multinomial", "multinomial", np.resize(["x", "y", "z"], 24)),
        ("poisson", "poisson", counts),
        ("gamma", "gamma", amounts),
        ("tweedie", jp.Tweedie(1.3), counts),
        ("negative_binomial", jp.NegativeBinomial(2.0), counts),
        ("huber", jp.Huber(0.4), y),
        ("exponential", jp.Exponential(), LABELS),
        ("squared_hinge", jp.SquaredHinge(), LABELS),
        ("cox", jp.Cox("breslow"), survival),
        ("cox_strata", jp.Cox(strata=STRATA), survival),
        ("own_loss", Doubled(), y),
        ("function", lambda y, eta: jnp.cosh(y - eta), y),
    ]:
        yield name, jp.fit_path(X, response, loss=loss, **few)
    yield "steps", jp.fit_path(X, y, solver=jp.Stagewise(0.1, 4))
    yield "single_precision", jp.fit_path(jnp.asarray(X), y, **few)
    yield "image", jp.denoise(X[:3], **few)
    yield "matrix", jp.complete_matrix(np.where(X > 0.8, np.nan, X)[:5], **few)
    yield "tree", jp.follow_path(distance, TREE, lambdas=[2.0, 1.0])
    yield "batch", jp.fit_batch(FRAME, np.stack([LABELS, LABELS[::-1]]), loss="binomial", **few)
    times = np.stack([np.stack(survival, axis=1), np.stack(survival, axis=1)[::-1]])
    yield "batch_cox_strata", jp.fit_batch(X, times, loss=jp.Cox(strata=STRATA), **few)
    fit = jax.vmap(lambda delta: jp.fit_path(X, y, loss=jp.Huber(delta), **few))
    yield "batch_of_losses", fit(jnp.array([0.3, 1.0]))
    named = jp.Lasso(factors={"dose": 0.5, "site=b": np.inf})
    options = {"loss": "binomial", "measure": "auc", "relax": [0.5, 1.0]}
    yield "cv_frame", jp.cross_validate(FRAME, LABELS, penalty=named, **options, **choose)
    penalties = [
        *(jp.Lasso(), jp.Ridge(factors=[1, 2, 3, 4]), jp.ElasticNet(0.3), jp.Bridge(1.5)),
        *(jp.GroupLasso(list("babc"), [1, 2, 3], np.inf), jp.SparseGroupLasso([0, 0, 1, 1], 0.2)),
        *(jp.MCP(2.5), jp.SCAD(4.0), quartic),
    ]
    yield "cv_penalties", jp.cross_validate(X, y, penalty=penalties, **choose)
    operators = jp.chain(4, 2), jp.grid((2, 2)), jp.graph([(0, 2), (1, 2)], 4), X[:2]
    fused = [jp.GeneralizedLasso(D) for D in (*operators, sparse.eye_array(3, 4))]
    yield "cv_operators", jp.cross_validate(X, y, penalty=fused, **choose)
    yield "cv_trace_norm", jp.cross_validate(X, two, penalty=jp.TraceNorm(), **choose)


def write_json(file, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    source, folder = pathlib.Path(jp.__file__).parent.parent, HERE / "0.1.0"
    (folder / "files").mkdir(parents=True)
    (folder / "examples").mkdir()
    write_json(folder / "interface.json", interface())
    for page in [source / "README.md", *source.glob("docs/*.md")]:
        if blocks := examples(page):
            text = "\n".join(f"```python\n{code}```\n" for code in blocks)
            (folder / "examples" / f"{page.stem}.txt").write_text(text, "utf-8")
    expected = {}
    for name, result in results():
        result.save(file := folder / "files" / f"{name}.npz")
        expected[name] = observe(jp.load(file, **LOAD_OPTIONS.get(name, {})), name)
    write_json(folder / "files.json", expected)


if __name__ == "__main__":
    main()
