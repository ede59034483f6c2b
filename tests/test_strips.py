"""Long data are read in strips of rows. Repeating every row must change nothing but the length."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import close, make
from scipy import sparse
from threadpoolctl import threadpool_info

import jaxpath as jp
from jaxpath._design.strips import padded_length, strip_places

_ROWS, _COPIES = 300, 57  # four strips, of which the last is mostly padding


def _cases():
    rng = np.random.default_rng(0)
    X, labels = make("binomial", _ROWS, 6)
    counts = make("poisson", _ROWS, 6)[1]
    thin = sparse.random_array((_ROWS, 700), density=0.02, rng=rng, format="csr")
    frame = pd.DataFrame({"x": X[:, 0], "level": pd.Categorical(rng.integers(90, size=_ROWS))})
    extras = {"weights": rng.random(_ROWS), "offset": rng.normal(size=_ROWS) / 3}
    classes = {"loss": "multinomial", "offset": rng.normal(size=(_ROWS, 3)) / 3}
    overlap = jp.OverlappingGroupLasso([[0, 1, 2], [2, 3], [3, 4, 5]])
    return {
        "dense": (X, counts, {"loss": "poisson", **extras}),
        "own loss": (X, labels, {"loss": lambda y, eta: jnp.logaddexp(0, eta) - y * eta}),
        "screened": (thin, labels, {"loss": "binomial", **extras}),
        "frame": (frame, counts, {"loss": "poisson", "penalty": jp.ElasticNet(0.5)}),
        "classes": (X, labels + (X[:, 3] > 0), classes),
        "repeated columns": (X, labels, {"loss": "binomial", "penalty": overlap}),
    }


@pytest.mark.parametrize("case", _cases())
def test_strips_give_the_path_of_the_whole(case):
    X, y, options = _cases()[case]
    best = jp.fit_path(X, y, n_lambdas=4, lambda_min_ratio=0.2, tol=1e-11, **options)
    rows = np.arange(_ROWS).repeat(_COPIES)
    options |= {name: options[name][rows] for name in {"weights", "offset"} & set(options)}
    long = X.iloc[rows].reset_index(drop=True) if case == "frame" else X[rows]
    threads = [library["num_threads"] for library in threadpool_info()]
    path = jp.fit_path(long, y[rows], lambdas=best.lambdas, **options)
    assert path.converged.all()
    assert (abs(path.objective - best.objective) <= np.nan_to_num(path.gap) + 1e-11).all()
    close(path.coef, best.coef, 1e-2)
    assert [library["num_threads"] for library in threadpool_info()] == threads


def test_strips_cover_the_rows_within_their_padding():
    rng = np.random.default_rng(0)
    for n in np.exp(rng.uniform(0, 15, 300)).astype(int).tolist():
        p = rng.integers(1, n + 1) // rng.choice([1, 100])
        places = strip_places(n, p, stored := int(n * p * rng.choice([1, 1e-3])))
        assert places[-1].start < n <= places[-1].stop <= padded_length(n) <= max(64, 1.26 * n + 8)
        assert len({place.stop - place.start for place in places}) == 1
        assert len(places) == 1 or stored * places[0].stop >= n * p  # more entries than columns
