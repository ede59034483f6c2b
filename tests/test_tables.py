"""Tables as people keep them: untidy text, row numbers, holes and sparse columns."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import TIGHT, close, make
from scipy import sparse

import jaxpath as jp
from jaxpath._design.sparse import Sparse
from jaxpath._fit.fit_path import read_call
from jaxpath._fit.observed_cells import as_holed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = make()
X = X[:, :3]
FRAME = pd.DataFrame(X, columns=list("abc"))
GRID = {"lambdas": [0.2, 0.02], "tol": TIGHT}
LABELS = np.where(y > np.median(y), "yes", "no")
WEIGHTS = 1.0 * ~np.isin(np.arange(60), [0, 7])
KEPT = WEIGHTS > 0


def cycle(*cells):
    return [cells[row % len(cells)] for row in range(60)]


def holed(values, hole=np.nan, row=7):
    values = np.array(values, float if np.asarray(values).dtype.kind == "f" else object)
    values[row] = hole
    return values


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    ("name", "cells", "shown"),
    [
        ("town", cycle("Bern", "Genève", "geneve "), r"'Genève' \(row 1 and 19 more\), 'geneve '"),
        ("town", cycle("Bern", "Chur", "?"), r"'\?' \(row 2"),
        ("town", cycle("Bern", "NA", " "), "' ' .*'NA'"),
        ("dose", cycle("10 mg", "2.5mg", "1 g"), "units.*'10 mg'"),
        ("seen", cycle("2021-03-04", "2021-03-05 10:00"), "dates.*'2021-03-04'"),
        ("seen", cycle("4 Mar 2021", "March 5, 2021", "3/6/21"), "dates"),
        ("n", range(1, 61), "row numbers"),
        ("patient_id", range(900, 0, -15), "900, 885"),
    ],
)
def test_untidy_columns_are_named_with_their_cells(library, name, cells, shown):
    frame = library.DataFrame({"a": X[:, 0], name: list(cells)})
    with pytest.warns(UserWarning, match=f"'{name}'.*{shown}") as caught:
        path = jp.fit_path(frame, y, **GRID)
    assert [warning.filename for warning in caught] == [__file__]
    path.predict(frame)


def test_the_index_that_a_file_kept_is_named_in_any_order():
    frame = pd.read_csv(io.StringIO(FRAME.sample(frac=1, random_state=0).to_csv()))
    with pytest.warns(UserWarning, match="'Unnamed: 0'"):
        jp.cross_validate(frame, y, folds=2, **GRID)


def test_tidy_columns_draw_no_warning():
    frame = FRAME.assign(
        size=np.sort(y),
        income=np.arange(60) * 3,
        born=np.arange(1950, 2010),
        day=np.arange(60),
        lipid=np.arange(60)[::-1],
        site_id=cycle(1, 2, 3),
        pain=cycle("none", "mild", "missing"),
        test=cycle("+", "-"),
        place=cycle("1st", "2nd", "3rd"),
        stage=cycle("1a", "1b", "2a"),
        band=cycle("18-25", "26-40"),
        month=cycle("May", "June"),
        dose=pd.Categorical(cycle("10 mg", "20 mg")),
    )
    jp.fit_path(frame, y, lambdas=0.2)


def test_untidy_labels_are_named():
    typed = holed(LABELS, "Yes")
    with pytest.warns(UserWarning, match=r"y has.*'Yes' \(row 7\)"):
        jp.fit_path(X, typed, loss="multinomial", lambdas=0.2)
    with pytest.warns(UserWarning, match="'Yes'"), pytest.raises(ValueError, match="'Yes', 'no'"):
        jp.fit_path(X, typed, loss="binomial")
    with pytest.warns(UserWarning, match=r"strata has '\?'"):
        jp.Cox(strata=holed(LABELS, "?"))


def test_every_hole_is_reported_at_once():
    frame = FRAME.assign(
        a=holed(X[:, 0], row=[3, 9]), c=holed(X[:, 2], np.inf), d=holed(LABELS, None, 5)
    )
    places = r"'a'.*row 3 \(and at 9\)\n.*'c'.*row 7\n.*'d'.*row 5\ny has.*position 2.\noffset"
    with pytest.raises(ValueError, match=places):
        jp.fit_path(frame, holed(y, row=2), offset=holed(y))
    for form in (np.asarray, sparse.csr_array, jnp.asarray):
        with pytest.raises(
            ValueError, match=r"column 0 .* row 3 \(and at 9\)\n.*column 2 .* row 7"
        ):
            jp.fit_path(form(frame.to_numpy()[:, :3].astype(float)), y)
    with pytest.raises(ValueError, match=r"row 3 \(and at 9\)\nDrop"):
        jp.fit_path(frame[["a", "c"]], y, weights=WEIGHTS)


@pytest.mark.parametrize(
    ("loss", "whole"),
    [
        ("gaussian", y),
        ("gamma", np.exp(y / 4)),
        ("binomial", LABELS),
        ("multinomial", 1.0 + np.arange(60) % 3),
        ("cox", np.c_[np.exp(y / 4), np.arange(60) % 4 > 0]),
    ],
)
def test_a_row_of_weight_zero_may_have_holes(loss, whole):
    frame = FRAME.assign(a=X[:, 0] + 1e6, side=cycle("l", "r"), on=pd.array(X[:, 1] > 0))
    options = {"loss": loss, **GRID}
    want = jp.fit_path(frame[KEPT], whole[KEPT], offset=X[KEPT, 2], **options)
    frame.loc[0, :] = None
    got = jp.fit_path(frame, holed(whole), offset=holed(X[:, 2]), weights=WEIGHTS, **options)
    close(got.coef, want.coef)
    np.testing.assert_array_equal(got.classes, want.classes)


def test_holes_of_no_weight_in_sparse_input_folds_and_batches():
    options = {"weights": WEIGHTS, **GRID}
    want = jp.fit_path(X[KEPT], y[KEPT], **GRID).coef
    close(jp.fit_path(sparse.csc_array(holed(X)), y, **options).coef, want)
    close(jp.fit_batch(holed(X), np.stack([holed(y)] * 8), **options).coef[3], want)
    for fit, read in (
        (lambda *data: jp.cross_validate(*data, folds=2, **options), "mean"),
        (lambda *data: jp.bootstrap(*data, n_resamples=3, **options), "se"),
    ):
        close(getattr(fit(holed(X), holed(y)), read), getattr(fit(X, y), read))
    got, want = (
        jp.fit_batch(X, [labels, LABELS], loss="binomial", **options).coef
        for labels in (holed(LABELS, None), LABELS)
    )
    close(got, want)


def test_a_hole_spoils_only_the_traced_members_that_weigh_it(x64):
    weights = jnp.stack([WEIGHTS, holed(WEIGHTS, 1.0, 0), holed(WEIGHTS, 1.0, 7)])
    fit = jax.jit(lambda X, w: jp.fit_batch(X, holed(y), weights=w, **GRID).coef)
    coef = fit(holed(X, row=0), weights)
    close(coef[0], jp.fit_path(X[KEPT], y[KEPT], **GRID).coef)
    assert np.isnan(coef[1:]).all()


def test_a_sparse_frame_stays_sparse():
    frame = pd.get_dummies(np.arange(60) % 15, sparse=True).assign(
        a=X[:, 0], side=cycle("l", "m", "r"), b=pd.arrays.SparseArray(X[:, 1].round(), fill_value=1)
    )
    dense = frame.apply(np.asarray)
    assert isinstance(read_call(frame, y).data.X, Sparse)
    got, want = (
        jp.fit_path(each, y, penalty=jp.ElasticNet(0.5), **GRID) for each in (frame, dense)
    )
    assert got.feature_names == want.feature_names
    close(got.coef, want.coef)
    close(got.predict(frame.iloc[:, ::-1]), want.predict(dense))


def test_a_sparse_frame_of_seen_cells_is_completed_as_it_is():
    Y = np.where(X > 0, X.round(), np.nan)
    frame = pd.DataFrame(Y).astype(pd.SparseDtype(float))
    assert isinstance(as_holed(frame), Sparse)
    close(*(jp.complete_matrix(each, lambdas=2.0, tol=TIGHT).coef for each in (frame, Y)))


def test_integers_of_128_bits_are_numbers():
    whole = (10 * np.c_[X, y]).astype(int)
    frame = pl.DataFrame(whole, schema=list("abcy")).cast(pl.Int128)
    want = jp.fit_path(whole[:, :3], whole[:, 3], **GRID).coef
    close(jp.fit_path(frame.drop("y"), frame["y"], **GRID).coef, want)
    close(jp.fit_path(frame.drop("y"), frame.select("y"), **GRID).coef[..., 0], want)
