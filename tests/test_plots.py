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


def test_the_top_counts_non_zeros_and_the_flat_tail_is_out_of_view(path, ax):
    path.plot(ax, standardize=True)
    close(ax.lines[0].get_ydata(), path.coef[:, 0] * X[:, 0].std())
    (top,) = ax.child_axes
    counts = (path.at(top.get_xticks()).coef != 0).sum(axis=1)
    assert [label.get_text() for label in top.get_xticklabels()] == list(map(str, counts))
    assert ax.get_xlim()[1] > 10 * path.lambdas[-1]
    close(path.at(ax.get_xlim()[1]).coef[0], path.coef[-1], 0.03)
    assert path.plot(Figure().subplots(), whole=True).get_xlim()[1] < path.lambdas[-1]


def test_no_two_labelled_lines_share_a_colour(ax):
    jp.fit_path(*make(p=40), n_lambdas=5).plot(ax)
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    assert len({colours[text.get_text()] for text in ax.texts}) == len(ax.texts) == 14


def test_a_panel_for_each_response():
    both, panels = jp.fit_path(X, np.c_[y, -2 * y], n_lambdas=40), Figure().subplots(2)
    assert both.plot(panels) is panels[0]
    close(panels[1].lines[2].get_ydata(), both.coef[:, 2, 1])


def test_candidates_are_named_and_tol_is_drawn(path, ax):
    penalties = [jp.ElasticNet(0.5), jp.Lasso() + 2 * jp.Ridge()]
    jp.cross_validate(X, y, folds=2, n_lambdas=3, penalty=penalties).plot(ax)
    assert {"ElasticNet(0.5)", "Lasso() + 2 Ridge()"} < set(ax.get_legend_handles_labels()[1])
    (line,) = path.plot_certificates(Figure().subplots()).collections
    assert line.get_segments()[0][0, 1] == pytest.approx(1e-7 * y.var() / 2)
