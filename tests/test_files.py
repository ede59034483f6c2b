"""Saved results come back whole, and files that are not ours are refused."""

import copy
import dataclasses
import functools
import io
import json
import pathlib
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import close, make
from scipy import sparse

import jaxpath as jp
from jaxpath._results.points import amended

X, y = make()
FRAME = pd.DataFrame(X[:, :7], columns=list("abcdefg")).assign(h=np.where(X[:, 7] > 0, "é", "o"))
LABELS = np.where(y > np.median(y), "high", "low")
STRATA = np.resize(["north", "south"], len(y))
FIXTURES = pathlib.Path(__file__).parent / "files"


class Line(eqx.Module):
    slope: np.ndarray
    level: np.ndarray


INIT = {"line": Line(np.zeros(2), np.zeros(())), "rest": [np.zeros((2, 2)), (None,)]}


def distance(tree):
    return sum(((leaf - 1 - i) ** 2).sum() for i, leaf in enumerate(jax.tree.leaves(tree)))


FITS = {
    "frame": lambda: jp.fit_path(FRAME, LABELS, loss="binomial", n_lambdas=5),
    "steps": lambda: jp.fit_path(X, y, solver=jp.Stagewise(0.1, 10)),
    "cox": lambda: jp.fit_path(X, (np.exp(y), y < 9), loss=jp.Cox(strata=STRATA), n_lambdas=3),
    "signal": lambda: jp.denoise(y, n_lambdas=3),
    "matrix": lambda: jp.complete_matrix(np.where(X > 1, np.nan, X), n_lambdas=3),
    "tree": lambda: jp.follow_path(distance, INIT, lambdas=[2.0, 1.0]),
    "batch": lambda: jax.tree.map(lambda a: np.stack([a, a]), fitted("frame")),
    "cv": lambda: jp.cross_validate(FRAME, y, penalty=[jp.Lasso(), jp.ElasticNet(0.5)], folds=3),
}


@functools.cache
def fitted(name):
    return FITS[name]()


def through_file(result, **options):
    result.save(stream := io.BytesIO())
    return jp.load(io.BytesIO(stream.getvalue()), **options)


def assert_same(first, second):
    (ours, structure), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    assert structure == other
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("name", FITS)
def test_every_kind_of_result_survives(name):
    result = fitted(name)
    assert_same(through_file(result, like=INIT if name == "tree" else None), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    assert_same(copy.deepcopy(result), result)


def test_a_loaded_path_predicts():
    assert_same(
        through_file(fitted("frame")).predict(FRAME.iloc[:, ::-1], kind="class"),
        fitted("frame").predict(FRAME, kind="class"),
    )
    curves = [
        p.survival(X, [1.0], strata=STRATA) for p in (fitted("cox"), through_file(fitted("cox")))
    ]
    assert_same(*curves)


def test_classes_of_a_tree_become_their_fields():
    coef, original = through_file(fitted("tree")).coef, fitted("tree").coef
    assert_same(coef["line"]["slope"], original["line"].slope)
    assert_same(coef["line"]["level"], original["line"].level)
    assert_same(coef["rest"], original["rest"])
    with pytest.raises(ValueError, match="like must hold"):
        through_file(fitted("tree"), like=np.zeros(3))


LOSSES = [
    *(jp.Gaussian(), jp.Binomial("probit"), jp.Multinomial(3), jp.Poisson(), jp.Gamma()),
    *(jp.Tweedie(1.2), jp.NegativeBinomial(2), jp.Huber(3), jp.Exponential(), jp.SquaredHinge()),
    *(jp.Cox("breslow"), jp.Quantile(0.3), jp.Hinge()),
]
PENALTIES = [
    *(jp.Lasso(factors={"a": np.inf}), jp.Ridge(factors=np.inf), jp.ElasticNet(0.3)),
    *(jp.GroupLasso(list("bab"), [1, 2], np.inf), jp.SparseGroupLasso([0, 0, 1], 0.2)),
    *(jp.Bridge(1.5), jp.MCP(2), jp.SCAD(4), jp.TraceNorm()),
    *(jp.SortedL1(), jp.OverlappingGroupLasso([[0, 1], [1, 2]]), jp.Lasso() + 2 * jp.Ridge()),
    *map(jp.GeneralizedLasso, (jp.chain(5, 2), jp.grid((2, 3)), jp.graph([(0, 2)], 3))),
    *map(jp.GeneralizedLasso, (X[:2], sparse.eye_array(40))),
]


@pytest.mark.parametrize(("base", "cases"), [(jp.Loss, LOSSES), (jp.Penalty, PENALTIES)])
def test_every_loss_and_penalty_survives(base, cases):
    public = [getattr(jp, name) for name in jp.__all__]
    built_in = {kind for kind in public if isinstance(kind, type) and issubclass(kind, base)}
    assert built_in - {base} <= set(map(type, cases))
    for case in cases:
        if base is jp.Loss:
            result = amended(fitted("steps"), loss=case)
        else:
            result = dataclasses.replace(fitted("cv"), penalty=case)
        assert_same(through_file(result), result)


class Shifted(jp.Gaussian):
    def mean(self, eta):
        return jnp.exp(eta)


def test_an_own_loss_is_asked_for_only_where_it_is_needed():
    path = amended(fitted("steps"), loss=Shifted())
    bare = through_file(path)
    assert_same(bare.predict(X, kind="link"), path.predict(X, kind="link"))
    with pytest.raises(ValueError, match=r"load\(file, loss=Shifted"):
        bare.predict(X)
    assert_same(through_file(bare, loss=Shifted()).predict(X), path.predict(X))
    with pytest.raises(ValueError, match="leave out loss"):
        through_file(fitted("steps"), loss=Shifted())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fitted("steps").save(file := tmp_path / "model")

    def fill_the_disk(stream, **arrays):
        stream.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        fitted("frame").save(file)
    assert list(tmp_path.iterdir()) == [file]
    assert_same(jp.load(file), fitted("steps"))


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def rewritten(change):
    with np.load(FIXTURES / "path-1.npz") as archive:
        arrays = dict(archive)
    change(header := json.loads(arrays["header"].tobytes()), arrays)
    return npz(**arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"", "cut off"),
        (lambda: (FIXTURES / "path-1.npz").read_bytes()[:-30], "cut off"),
        (lambda: b"a,b\n1,2\n", "not written by jaxpath"),
        (lambda: pickle.dumps([1]), "not written by jaxpath"),
        (lambda: npz(x=X), "not written by jaxpath"),
        (lambda: npz(header=X), "not written by jaxpath"),
        (lambda: rewritten(lambda h, a: h.update(version=3)), "version 3.*upgrade"),
        (lambda: rewritten(lambda h, a: h.update(version=0)), "damaged.*version"),
        (lambda: rewritten(lambda h, a: h["content"].update(kind="forest")), "'forest'.*upgrade"),
        (lambda: rewritten(lambda h, a: a.pop("gap")), "damaged"),
        (lambda: rewritten(lambda h, a: a.update(gap=a["gap"][1:])), "damaged.*gap"),
        (lambda: rewritten(lambda h, a: a.update(gap=a["gap"].astype(object))), "damaged"),
    ],
)
def test_other_files_get_a_clear_error(content, cause):
    with pytest.raises(ValueError, match=cause):
        jp.load(io.BytesIO(content()))


def test_version_1_files_stay_readable():
    """These files are never written again; a later version adds its own."""
    rows = pd.DataFrame({"site": ["b", "c"], "dose": [0.5, 2.0]})
    expected = json.loads((FIXTURES / "expected-1.json").read_text())
    path, cv, matrices = (jp.load(FIXTURES / f"{name}-1.npz") for name in ("path", "cv", "matrix"))
    assert path.feature_names == ("dose", "site=a", "site=b", "site=c")
    assert path.classes.tolist() == ["no", "yes"]
    close(path.predict(rows), np.array(expected["path"]), 1e-12)
    close(path.bic, np.array(expected["bic"]), 1e-12)
    close(cv.predict(rows, "lambda_1se"), np.array(expected["cv"]), 1e-12)
    close(matrices.coef[-1], np.array(expected["matrix"]), 1e-12)


def test_the_manual_describes_the_files_that_are_written():
    jp.load(FIXTURES / "path-1.npz").save(stream := io.BytesIO())
    header = json.loads(np.load(io.BytesIO(stream.getvalue()))["header"].tobytes())
    manual = (FIXTURES.parent.parent / "docs" / "files.md").read_text()
    assert f"## The format, version {header['version']}\n" in manual
    assert [field for field in header["content"] if f"`{field}`" not in manual] == ["kind"]
