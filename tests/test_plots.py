"""Pictures and tables show the path's own numbers."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from reference import close, make

import jaxpath as jp

X, y = make()
NAMES = ["<b>", "$x$", r"$\frac$", "df", "e", "f", "g", "h"]
FRAME = pd.DataFrame(X, columns=NAMES)


@pytest.fixture(scope="module")
def path():
    return jp.fit_path(FRAME, y, n_lambdas=40)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()  # a name that was taken for mathematics would raise


@pytest.mark.parametrize(
    ("x", "name"),
    [("lambda", "lambdas"), ("norm", "penalty_value"), ("deviance", "deviance_ratio")],
)
def test_each_line_is_a_coefficient(path, ax, x, name):
    assert path[::-1].plot(ax, x=x) is ax
    close(np.array([line.get_ydata() for line in ax.lines]).T, path.coef)
    close(ax.lines[0].get_xdata(), getattr(path, name))
    assert ax.xaxis_inverted() == (x == "lambda")
    ax.legend()


def test_names_stay_text_and_do_not_overlap(path, ax):
    path.plot(ax)
    assert [text.get_text() for text in ax.texts] == [NAMES[j] for j in np.argsort(path.coef[-1])]
    assert np.diff([text.get_position()[1] for text in ax.texts]).min() > 0.049
    page = path._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_lines_between_distant_points_follow_the_interpolation(path, ax):
    path[::13].plot(ax, knots=True)
    lambdas, values = ax.lines[1].get_data()
    assert len(lambdas) > 20
    close(values, path[::13].at(lambdas).coef[:, 1])
    marked = {segment[0, 0] for segment in ax.collections[0].get_segments()}
    assert marked == {lam for lam, _, _ in path[::13].events}


def test_one_path_over_another(path, ax):
    other = jp.fit_path(X, -y, lambdas=[*path.lambdas[:30], 0])
    path.plot(ax, over=other)
    assert [line.get_color() for line in ax.lines[:8]] == [
        line.get_color() for line in ax.lines[8:]
    ]
    close(ax.lines[8].get_ydata(), other.coef[:, 0])
    assert ax.get_xscale() == "symlog"  # so that lambda = 0 shows
    with pytest.raises(ValueError, match="same features"):
        path.plot(ax, over=dataclasses.replace(path, feature_names=tuple(NAMES[::-1])))


def test_a_wide_path_draws_what_leaves_zero(ax):
    wide = jp.fit_path(*make(p=400), n_lambdas=3, lambda_min_ratio=0.7)
    wide.plot(ax)
    used = np.flatnonzero(wide.coef.any(axis=0))
    assert [line.get_label() for line in ax.lines] == [f"x{j}" for j in used]


def test_a_path_of_matrices_draws_singular_values(ax):
    matrices = jp.complete_matrix(np.where(X > 1, np.nan, X), n_lambdas=3)
    ends = [line.get_ydata()[-1] for line in matrices.plot(ax).lines]
    close(ends, np.linalg.svd(matrices.coef[-1], compute_uv=False))


def test_certificates(path, ax):
    marked = dataclasses.replace(path, gap=path.lambdas / 9, converged=np.arange(40) != 5)
    gap, _, missed = marked.plot_certificates(ax).lines
    close(gap.get_ydata(), marked.gap)
    close(missed.get_xdata(), path.lambdas[5:6])


def test_cross_validation(ax):
    cv = jp.cross_validate(X, y, folds=3, n_lambdas=12)
    means, least, simplest = cv.plot(ax).lines
    close(means.get_ydata(), cv.mean)
    close(np.ptp(ax.collections[0].get_segments(), axis=1)[:, 1], 2 * cv.se)
    assert (least.get_xdata()[0], simplest.get_xdata()[0]) == (cv.lambda_min, cv.lambda_1se)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_frame_has_a_row_for_each_point(path, library):
    table = path.to_frame(library=library)
    assert type(table).__module__.startswith(library)
    assert list(table.columns)[-8:] == [name.replace("df", "df_") for name in NAMES]
    close(table[list(table.columns)[-9:]].to_numpy(), np.c_[path.intercept, path.coef])
    assert table["df"].to_list() == path.df.tolist()
    assert "e" not in path.to_frame(coef=False).columns
