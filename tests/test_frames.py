"""Data frames, names, labels, memory and progress."""

import decimal
import io
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import TIGHT, close, make
from scipy import sparse

import jaxpath as jp
from jaxpath._runtime import memory, progress

Z, y = make()
COLOUR = np.array(["blue", "green", "red"])[np.digitize(Z[:, 1], np.quantile(Z[:, 1], [0.3, 0.7]))]
COLUMNS = {
    "size": Z[:, 0],
    "colour": COLOUR.tolist(),
    "count": Z[:, 2].round().astype(int),
    "open": Z[:, 3] > 0,
    "side": np.where(Z[:, 4] > 0, "right", "left").tolist(),
    "age": Z[:, 5],
}
FRAME = pd.DataFrame(COLUMNS)
NAMES = (
    *("size", "colour=blue", "colour=green", "colour=red"),
    *("count", "open", "side=right", "age"),
)
X = np.c_[Z[:, 0], COLOUR[:, None] == np.unique(COLOUR), Z[:, 2].round(), Z[:, 3:5] > 0, Z[:, 5]]
GRID = {"lambdas": [0.3, 0.1, 0.03], "tol": TIGHT}
FORMS = {
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "objects": FRAME.astype(object).assign(age=list(map(decimal.Decimal, Z[:, 5]))),
    "categorical": FRAME.assign(colour=pd.Categorical(COLOUR, ["red", "pink", "green", "blue"])),
    "polars": pl.DataFrame(COLUMNS),
    "enum": pl.DataFrame(COLUMNS).cast({"side": pl.Enum(["right", "left"])}),
}


@pytest.fixture(scope="module")
def path():
    return jp.fit_path(FRAME, y, **GRID)


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_is_its_encoding(form, path):
    frame, plain = FORMS[form], jp.fit_path(X, y, **GRID)
    named = jp.fit_path(frame, y, **GRID)
    assert named.feature_names == NAMES
    close(named.coef, plain.coef)
    assert [name for _, name, _ in named.events] == [NAMES[j] for _, j, _ in plain.events]
    close(path.predict(frame[list(COLUMNS)[::-1]][:2]), plain.predict(X[:2]))


def test_predict_ignores_other_columns(path):
    close(path.predict(FRAME.assign(note=None)), path.predict(X))


def test_categories_of_numbers_and_intervals_are_levels():
    frame = pd.DataFrame({0: pd.cut(Z[:, 0], 3), 1: pd.Categorical(np.arange(60) % 3 * 5)})
    fitted = jp.fit_path(frame.join(FRAME[["age", "size"]]), y, **GRID)
    assert fitted.feature_names[3:6] == ("1=0", "1=5", "1=10")
    by_hand = np.c_[pd.get_dummies(frame), FRAME[["age", "size"]]]
    close(fitted.predict(FRAME.join(frame)), fitted.predict(by_hand))


@pytest.mark.parametrize(
    ("named", "plain"),
    [
        (jp.GroupLasso(), jp.GroupLasso([0, 1, 1, 1, 2, 3, 4, 5])),
        (
            jp.GroupLasso(factors={"age": 0.1}),
            jp.GroupLasso([0, 1, 1, 1, 2, 3, 4, 5], [1, 3**0.5, 1, 1, 1, 0.1]),
        ),
        (jp.GroupLasso([0, 1, 2, 3, 4, 0]), jp.GroupLasso([0, 1, 1, 1, 2, 3, 4, 0])),
        (
            jp.Lasso(factors={"colour=red": 0, "colour": 2, "size": np.inf}),
            jp.Lasso(factors=[np.inf, 2, 2, 0, 1, 1, 1, 1]),
        ),
        (jp.Lasso(factors=pd.Series({"age": 0, "size": 3})), jp.Lasso(factors=[3, *[1] * 6, 0])),
        (jp.Lasso(factors=[1, 2, 3, 1, 1, 0]), jp.Lasso(factors=[1, 2, 2, 2, 3, 1, 1, 0])),
    ],
)
def test_penalties_speak_of_the_frames_columns(named, plain):
    got, want = (
        jp.fit_path(FRAME, y, penalty=named, **GRID),
        jp.fit_path(X, y, penalty=plain, **GRID),
    )
    close(got.coef, want.coef)


def test_bounds_by_name():
    named = jp.fit_path(FRAME, y, lower={"colour": 0}, upper=pd.Series({"size": 0.01}), **GRID)
    lower, upper = [-np.inf, 0, 0, 0, *[-np.inf] * 4], [0.01, *[np.inf] * 7]
    close(named.coef, jp.fit_path(X, y, lower=lower, upper=upper, **GRID).coef)
    assert named.coef[-1, 0] == pytest.approx(0.01)


def spoiled(column, cell, form=object):
    frame = FRAME.astype({column: form})
    frame.loc[7, column] = cell
    return frame


BAD = [
    ({"X": spoiled("age", "1,5")}, "'age'.*'1,5' at row 7"),
    ({"X": spoiled("age", "n/a", str)}, "'age'.*'n/a' at row 7"),
    ({"X": pl.DataFrame({"price": ["3", "1,5"] * 30})}, "'price'.*'1,5' at row 1"),
    ({"X": FRAME.astype({"count": str})}, "'count'.*categorical"),
    ({"X": spoiled("count", pd.NA, "Int64")}, "'count'.*missing.*row 7"),
    ({"X": spoiled("age", np.inf, float)[["size", "age"]]}, "'age'.*infinite.*row 7"),
    ({"X": spoiled("colour", None)}, "'colour'.*missing.*row 7"),
    ({"X": pl.DataFrame({"a": [1.0, None] * 30})}, "'a'.*missing.*row 1"),
    ({"X": FRAME.assign(day=pd.date_range("2020", periods=60))}, "'day'.*convert"),
    ({"X": FRAME.assign(z=1j)}, "'z'.*convert"),
    ({"X": FRAME.assign(id=[f"row {i}" for i in range(60)])}, "'id'.*identifier"),
    ({"X": FRAME[["age", "age"]]}, "more than one column named 'age'"),
    ({"X": FRAME[:0], "y": y[:0]}, "empty"),
    ({"X": pl.DataFrame(COLUMNS).lazy()}, "collect"),
    ({"y": pd.Series(y)[::-1]}, "X and y disagree: row 0 is 0 in one and 59"),
    ({"X": X, "y": pd.Series(y), "weights": pd.Series(y**2)[::-1]}, "y and weights disagree"),
    ({"y": (pd.Series(y**2)[::-1], y > 0), "loss": "cox"}, "X and y disagree"),
    ({"y": pd.Series(["a", "b", None] * 20, dtype="string"), "loss": "binomial"}, "position 2"),
    ({"penalty": jp.Lasso(factors={"sise": 0})}, "'sise'. Did you mean 'size'"),
    ({"penalty": jp.Lasso(factors={"age": -1})}, "factors.*'age'"),
    ({"penalty": jp.ElasticNet({"age": 1})}, "Only factors and bounds"),
    ({"X": X, "lower": {"age": 0}}, "lower is given by name, but X has no"),
    ({"upper": {"age": -1}}, "upper must be.*'age'"),
    ({"progress": "yes"}, "progress"),
]


@pytest.mark.parametrize(("change", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_frames_are_named(change, cause, compilations):
    with pytest.raises((ValueError, TypeError), match=cause):
        jp.fit_path(**{"X": FRAME, "y": y} | change)
    assert compilations == []


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (FRAME.drop(columns=["age", "side"]), "lacks.*'side', 'age'"),
        (spoiled("colour", "mauve"), "'colour'.*did not see: 'mauve'.*row 7"),
        (spoiled("age", "old"), "'age'.*'old' at row 7"),
    ],
)
def test_predict_names_what_it_cannot_match(path, frame, cause):
    with pytest.raises(ValueError, match=cause):
        path.predict(frame)


def test_a_warm_start_must_have_the_same_features(path):
    with pytest.raises(ValueError, match="warm_start has other features"):
        jp.fit_path(FRAME.iloc[:, ::-1], y, warm_start=path)


@pytest.mark.parametrize("pair", [("no", "yes"), (False, True), (0, 1), (1, 2), (-1, 1)])
@pytest.mark.parametrize("hold", [list, pd.Series, pl.Series, pd.Categorical])
def test_labels_come_back_as_given(pair, hold):
    second = y > np.median(y)
    fitted = jp.fit_path(X, hold([pair[k] for k in second.tolist()]), loss="binomial", lambdas=0.05)
    labels = fitted.predict(X, at=0.05, kind="class").tolist()
    assert {(type(label), label) for label in labels} == {(type(label), label) for label in pair}
    assert np.mean((np.array(labels) == pair[1]) == second) > 0.7


def test_mapped_and_strided_arrays(tmp_path, path):
    np.save(tmp_path / "X.npy", np.repeat(X, 2, axis=1))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")[::-1, ::2]
    close(jp.fit_path(mapped, y[::-1], **GRID).coef, path.coef)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_lambdas": 10**9}, "1,000,000,000 lambdas.*160.0 GB.*8.0 GB.*lower n_lambdas"),
        ({"solver": jp.NewtonTracking(matrix_free=False)}, "Hessian of 1,000,000.*TB.*matrix_free"),
        ({"penalty": jp.Ridge(), "n_lambdas": 5000}, "5,000 points.*40.0 GB.*fewer lambdas"),
    ],
)
def test_what_cannot_fit_is_refused(options, cause, compilations, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 8 * 10**9)
    with pytest.raises(ValueError, match=cause):
        jp.fit_path(sparse.eye_array(60, 10**6), y, **options)
    assert compilations == []


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_bar_is_shown_only_if_asked_for_or_watched(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    jp.fit_path(X, y, **GRID)
    assert capsys.readouterr().err == ""
    jp.fit_path(X, y, progress=True, **GRID)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    jp.fit_path(X, y, progress=False, **GRID)
    assert screen.getvalue() == ""


def test_the_bar_counts_parts_and_says_when_it_compiles(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())

    def wait_for(text):
        for _ in range(3000):
            if text in screen.getvalue():
                return
            time.sleep(0.01)
        pytest.fail(f"{text!r} is not in {screen.getvalue()!r}")

    with progress.showing(None, "folds", 4) as bar:
        bar.advance(2)
        progress.report(3, 5)
        wait_for("65%")
        assert "compiling" not in screen.getvalue()
        jax.jit(lambda: wait_for("compiling"))()


def test_importing_jaxpath_imports_no_optional_library():
    optional = {"sklearn", "matplotlib", "pandas", "polars", "tqdm", "narwhals", "optax"}
    code = f"import sys, jaxpath; print(sorted({optional} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
