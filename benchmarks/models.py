"""Models that the race does not cover, each beside a peer, for 100 lambdas.

    python -m benchmarks.models [quantile late-entry sorted group-net multi-task one-fit]

Our time is warm. A peer that would take minutes fits every tenth lambda, and its time is multiplied
by ten. The distance is its worst objective above ours, as a share of the null model's.
"""

import functools
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxpath as jp
from benchmarks.entrants import glmnet
from benchmarks.timing import measure, print_row
from benchmarks.workloads import Workload, generated

SOME = slice(5, None, 10)
Row = tuple[str, float, str, float, float | str]


def quantile() -> Iterator[Row]:
    from sklearn.linear_model import QuantileRegressor

    work, options = generated(2_000, 200, "gaussian", chain=0.5), {"standardize": False}
    jp.fit_path(work.X, work.y, loss="quantile", n_lambdas=3, **options)
    start = time.perf_counter()
    path = jp.fit_path(work.X, work.y, loss="quantile", **options)
    ours, start, values = time.perf_counter() - start, time.perf_counter(), []
    for lam in path.lambdas[SOME]:
        model = QuantileRegressor(alpha=lam).fit(work.X, work.y)
        values.append(abs(work.y - model.predict(work.X)).mean() / 2 + lam * abs(model.coef_).sum())
    theirs = 10 * (time.perf_counter() - start)
    distance = np.max(values - path.objective[SOME]) / path.objective[0]
    yield "quantile lasso, 2,000 x 200", ours, "QuantileRegressor", theirs, distance


def late_entry() -> Iterator[Row]:
    plain = generated(20_000, 100, "cox", chain=0.5)
    stop, event = plain.y.T
    y = np.c_[stop * np.random.default_rng(0).uniform(0, 0.7, len(stop)), stop, event]
    work = Workload(plain.X, y, "cox")
    options = {"loss": jp.Cox("breslow"), "standardize": False}
    work.lambdas = jp.fit_path(work.X, y, **options).lambdas
    ours = measure(lambda: jp.fit_path(work.X, y, lambdas=work.lambdas, **options))
    fit = glmnet(work, 1e-7)()
    coef = fit.coef.toarray()[SOME]
    with jax.enable_x64():
        values = [float(options["loss"](y, work.X @ b).mean()) for b in coef]
    values = np.add(values, work.lambdas[SOME] * abs(coef).sum(axis=1))
    distance = np.max(values - ours.result.objective[SOME]) / ours.result.objective[0]
    yield "(start, stop] Cox, 20,000 x 100", ours.warm, "glmnet", fit.seconds, distance


def sorted_l1() -> Iterator[Row]:
    from skglm import datafits, penalties, solvers

    work, penalty = generated(200, 5_000, "gaussian", chain=0.5), jp.SortedL1()
    options = {"penalty": penalty, "standardize": False, "intercept": False}
    lambdas = jp.fit_path(work.X, work.y, n_lambdas=1, **options).lambdas * np.geomspace(
        1, 0.01, 100
    )
    ours = measure(lambda: jp.fit_path(work.X, work.y, lambdas=lambdas, **options))

    def fit(lam: float, start: np.ndarray) -> np.ndarray:
        """From our answer at the lambda before, as its own warm start would be."""
        solver = solvers.FISTA(max_iter=20_000, tol=1e-5, opt_strategy="fixpoint")
        slope = penalties.SLOPE(lam * penalty.weights_by_rank(5_000))
        return solver.solve(work.X, work.y, datafits.Quadratic(), slope, start, work.X @ start)[0]

    starts = np.roll(ours.result.coef, 1, axis=0)[SOME]
    theirs = measure(lambda: np.array([*map(fit, lambdas[SOME], starts)]), runs=1)
    values = ((work.y - theirs.result @ work.X.T) ** 2).mean(axis=1) / 2
    values += lambdas[SOME] * [penalty(b) for b in theirs.result]
    distance = np.max(values - ours.result.objective[SOME]) / ours.result.objective[0]
    yield "SortedL1, 200 x 5,000", ours.warm, "skglm", 10 * theirs.warm, distance


def group_net() -> Iterator[Row]:
    work = generated(300, 6_000, "gaussian", chain=0.5, group_size=10)
    groups = jp.GroupLasso(np.arange(6_000) // 10)
    net, plain = (
        measure(lambda penalty=penalty: jp.fit_path(work.X, work.y, penalty=penalty)).warm
        for penalty in (groups + 0.5 * jp.Ridge(), groups)
    )
    yield "group elastic net, 300 x 6,000", net, "our group lasso", plain, ""


def multi_task() -> Iterator[Row]:
    from sklearn.linear_model import lasso_path

    for n, p, tasks in ((2_000, 200, 20), (200, 2_000, 10)):
        X, rng = generated(n, p, "gaussian", chain=0.5).X, np.random.default_rng(0)
        Y = X[:, :: p // 10] @ rng.normal(size=(10, tasks)) + 2 * rng.normal(size=(n, tasks))
        Y -= Y.mean(axis=0)
        options = {"penalty": jp.GroupLasso(), "standardize": False, "intercept": False}
        ours = measure(functools.partial(jp.fit_path, X, Y, **options))
        lambdas, objective = ours.result.lambdas, ours.result.objective
        theirs = measure(functools.partial(lasso_path, X, Y, alphas=lambdas), runs=1)
        coef = theirs.result[1].T
        values = ((Y - X @ coef) ** 2).sum(axis=(1, 2)) / (2 * n)
        values += lambdas * np.linalg.norm(coef, axis=2).sum(axis=1)
        title, distance = f"{tasks} responses, {n:,} x {p:,}", np.max(values - objective)
        yield title, ours.warm, "lasso_path", theirs.warm, distance / objective[0]


def one_fit() -> Iterator[Row]:
    for n, p in ((2_000, 200), (200, 5_000)):
        for family in ("gaussian", "binomial"):
            work = generated(n, p, family, chain=0.5)
            alo, ten = (
                measure(lambda w=work, f=folds: jp.cross_validate(w.X, w.y, loss=w.family, folds=f))
                for folds in ("alo", 10)
            )
            yield f'folds="alo", {family}, {n:,} x {p:,}', alo.warm, "our ten folds", ten.warm, ""


MODELS = {
    "quantile": quantile,
    "late-entry": late_entry,
    "sorted": sorted_l1,
    "group-net": group_net,
    "multi-task": multi_task,
    "one-fit": one_fit,
}

if __name__ == "__main__":
    print_row(["model", "jaxpath, s", "peer", "its time, s", "lead", "its distance"], header=True)
    for name in sys.argv[1:] or MODELS:
        for title, ours, peer, theirs, distance in MODELS[name]():
            print_row([title, ours, peer, float(theirs), float(theirs / ours), distance])
