"""The losses beyond squared, logistic and Poisson."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from reference import TIGHT, close, make, scaled, solve
from sklearn.linear_model import LogisticRegression

import jaxpath as jp
from jaxpath._problem import null

X, noisy = make()
rng = np.random.default_rng(1)
binary, counts = make("binomial")[1], make("poisson")[1]
amounts = np.exp(noisy / 2)
classes = np.array(list("abcd"))[np.digitize(noisy + rng.normal(size=60), [1, 2, 3])]
time, event = np.ceil(rng.exponential(8 / amounts)), rng.random(60) < 0.75
links, families = sm.families.links, sm.families


@pytest.mark.parametrize(
    ("loss", "y", "family"),
    [
        (jp.Binomial("probit"), binary, families.Binomial(links.Probit())),
        (jp.Binomial("cloglog"), binary, families.Binomial(links.CLogLog())),
        ("gamma", amounts, families.Gamma(links.Log())),
        (jp.Tweedie(1), counts, families.Poisson()),
        (jp.Tweedie(1.5), counts, families.Tweedie(var_power=1.5)),
        (jp.Tweedie(2), amounts, families.Gamma(links.Log())),
        (jp.NegativeBinomial(2), counts, families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_unpenalised_fits_against_statsmodels(loss, y, family):
    path = jp.fit_path(X, y, loss=loss, lambdas=[0.05, 0], tol=TIGHT)
    want = sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-13, maxiter=500)
    close(path.predict(X, at=0), want.fittedvalues, 1e-5)
    assert path.deviance_ratio[1] == pytest.approx(1 - want.deviance / want.null_deviance)


SIGN = 2 * binary - 1
CONVEX = {
    "gamma": ("gamma", amounts, lambda eta: cp.multiply(amounts, cp.exp(-eta)) + eta),
    "huber": (jp.Huber(0.3), noisy, lambda eta: cp.huber(noisy - eta, 0.3) / 2),
    "exponential": ("exponential", binary, lambda eta: cp.exp(-cp.multiply(SIGN, eta))),
    "hinge": ("squared_hinge", SIGN, lambda eta: cp.square(cp.pos(1 - cp.multiply(SIGN, eta)))),
    "negative binomial": (
        jp.NegativeBinomial(2),
        counts,
        lambda eta: (
            cp.multiply(counts + 2, cp.logistic(eta - np.log(2)) - np.log(1 + counts / 2))
            - cp.multiply(counts, eta - np.log(np.maximum(counts, 1)))
        ),
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_gaps_against_cvxpy(name):
    loss, y, rows = CONVEX[name]
    exact = jp.fit_path(X, y, loss=loss, n_lambdas=20, tol=TIGHT)
    rough = jp.fit_path(X, y, loss=loss, n_lambdas=20, tol=0.01)
    b, b0 = cp.Variable(8), cp.Variable()
    best = solve(cp.sum(rows(scaled(X) @ b + b0)) / 60 + exact.lambdas[6] * cp.norm1(b))
    assert exact.objective[6] == pytest.approx(best, abs=1e-7)
    assert exact.gap.max() < 1e-11
    assert np.all(rough.objective - exact.objective <= rough.gap + 1e-13)


@pytest.mark.parametrize("shape", [(60, 8), (60, 300)])
def test_multinomial_against_scikit_learn(shape):
    X = make("gaussian", *shape)[0]
    path = jp.fit_path(X, classes, loss="multinomial", lambdas=[0.1, 0.03], tol=TIGHT)
    ridge = jp.fit_path(
        X, classes, loss="multinomial", penalty=jp.Ridge(), lambdas=[0.1], tol=TIGHT
    )
    want = LogisticRegression(C=1 / 6, tol=1e-12, max_iter=10**4).fit(scaled(X), classes)
    close(ridge.predict(X)[0], want.predict_proba(scaled(X)), 1e-5)
    assert np.array_equal(ridge.predict(X, kind="class")[0], want.predict(scaled(X)))
    score = scaled(X).T @ ((classes[:, None] == path.classes) - path.predict(X)[1]) / 60
    np.testing.assert_allclose(
        score[path.coef[1] != 0], 0.03 * np.sign(path.coef[1][path.coef[1] != 0]), 1e-4
    )
    assert abs(score).max() < 0.03001
    assert path.gap.max() < 1e-11


def test_multinomial_offsets_and_a_whole_path():
    offset = np.random.default_rng(0).normal(size=(60, 4))
    path = jp.fit_path(
        X, classes, loss="multinomial", offset=offset, penalty=jp.GroupLasso(), n_lambdas=30
    )
    close(
        path.predict(X, offset=offset)[0].mean(axis=0),
        (classes[:, None] == path.classes).mean(axis=0),
    )
    assert path.df[0] == 0
    assert np.count_nonzero(path.coef[1]) % 4 == 0 < path.df[1]


@pytest.mark.parametrize(("ties", "strata"), [("efron", None), ("breslow", np.arange(60) % 3)])
def test_cox_against_statsmodels(ties, strata):
    path = jp.fit_path(
        X + 100, (time, event), loss=jp.Cox(ties, strata), lambdas=[0.1, 0], tol=TIGHT
    )
    want = sm.PHReg(time, X, event, ties=ties, strata=strata).fit()
    close(path.coef[1], want.params)
    assert path.objective[1] == pytest.approx(-want.llf / 60)
    assert not path.intercept.any()


def test_cox_survival_is_breslows_estimate():
    strata, times = np.array(list("xy"))[np.arange(60) % 2], np.array([0, 1, 2.5, 4, 1e3])
    path = jp.fit_path(X + 100, (time, event), loss=jp.Cox("breslow", strata), lambdas=[0.05])
    risk = np.exp(X @ path.coef[0])
    same = strata[:, None] == strata
    jumps = event / ((same & (time >= time[:, None])) @ risk)
    hazard = (same * jumps) @ (time[:, None] <= times)
    close(path.survival(X + 100, times, at=0.05, strata=strata), np.exp(-hazard * risk[:, None]))
    with pytest.raises(ValueError, match="did not see"):
        path.survival(X, times, strata="z")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_weights(ties):
    counts = np.arange(60) % (2 if ties == "efron" else 3)
    options = {"loss": jp.Cox(ties), "n_lambdas": 10, "lambda_min_ratio": 0.05, "tol": TIGHT}
    path = jp.fit_path(X, (time, event), weights=counts, **options)
    want = jp.fit_path(
        X.repeat(counts, axis=0), np.c_[time, event].repeat(counts, axis=0), **options
    )
    close(path.coef, want.coef)
    close(path.deviance_ratio, want.deviance_ratio)


@pytest.mark.parametrize(
    ("loss", "y", "cause"),
    [
        ("gamma", counts, "positive"),
        (jp.Tweedie(0.5), counts, "power"),
        (jp.Tweedie(2), counts, "positive"),
        (jp.NegativeBinomial(-1), counts, "theta"),
        (jp.NegativeBinomial(1), -counts, "negative"),
        (jp.Huber(0), noisy, "delta"),
        ("squared_hinge", classes, "two classes"),
        ("multinomial", np.zeros(60), "one class"),
        ("multinomial", noisy, "measurement"),
        ("multinomial", np.ones((60, 3)), "sum to one"),
        ("cox", time, r"\(time, event\)"),
        ("cox", (event, time), "event must be 0"),
        ("cox", (time, 0 * time), "no event"),
        (jp.Cox(strata=[1, 2]), (time, event), "strata"),
        ("poisson", np.c_[counts, counts], "vector"),
    ],
)
def test_each_loss_checks_its_domain(loss, y, cause):
    with pytest.raises(ValueError, match=cause):
        jp.fit_path(X, y, loss=loss)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", ["gaussian", "binomial"])
def test_an_intercept_near_zero_is_found_in_a_few_steps(loss, seed, calls):
    rng, readings = np.random.default_rng(seed), calls(null, "taylor")
    X, y = rng.normal(size=(1001, 2)), rng.normal(size=1001)
    y = y - y.mean() if loss == "gaussian" else 1.0 * (y > np.median(y))
    path = jp.fit_path(X, y, loss=loss, lambdas=[10.0])
    want = y.mean() if loss == "gaussian" else np.log(500 / 501)
    assert path.intercept[0] == pytest.approx(want, abs=1e-14)
    assert len(readings) <= 5
