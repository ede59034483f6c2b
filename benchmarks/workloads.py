"""The problems of the race, and a judge of their solutions that uses NumPy alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

_FAMILIES = 0.35, 0.3, 0.15, 0.1, 0.1  # how often each is drawn


@dataclasses.dataclass
class Workload:
    """The mean loss plus lambda times an elastic net or a group norm, on scaled columns."""

    X: Any
    y: np.ndarray
    family: str
    group_size: int = 1
    l1_ratio: float = 1.0

    @functools.cached_property
    def lambdas(self) -> np.ndarray:
        n, p = self.X.shape
        if self.family == "cox":
            order = np.argsort(self.y[:, 0])
            expected = np.empty(n)
            expected[order] = np.cumsum(self.y[order, 1] / np.arange(n, 0, -1))
            residual = self.y[:, 1] - expected
        else:
            target = self._indicators() if self.family == "multinomial" else self.y
            residual = target - target.mean(axis=0)
        top = self._group_norms((self.X.T @ residual / n).reshape(1, -1)).max() / self.group_size
        return top / max(self.l1_ratio, 1e-3) * np.geomspace(1, 1e-4 if n > p else 1e-2, 100)

    def objective(self, coef: Any, intercept: np.ndarray) -> np.ndarray:
        """For each row of `coef`, flattened feature by feature. Zero would be a perfect fit."""
        coef, values = sparse.csr_array(coef), []
        for k, level in enumerate(intercept):
            b = coef[[k]].toarray()
            eta = self.X @ b.reshape(self.X.shape[1], -1) + level
            size = self.l1_ratio * self._group_norms(b).sum()
            size += (1 - self.l1_ratio) * (b**2).sum() / 2
            values.append(self._loss(eta) + self.lambdas[k] * size)
        return np.array(values)

    def floor(self) -> None:
        """Work that no certified path avoids: a Gram matrix, or each lambda's pass over X."""
        n, p = self.X.shape
        if n > p:
            self.X.T @ self.X
        else:
            for _ in range(5):
                np.ones((len(self.lambdas) // 5, n)) @ self.X

    def _loss(self, eta: np.ndarray) -> float:
        if self.family == "multinomial":
            return np.mean(special.logsumexp(eta, axis=1) - (self._indicators() * eta).sum(axis=1))
        y, eta = self.y, eta[:, 0]
        if self.family == "cox":  # the times have no ties
            order = np.argsort(-y[:, 0])
            return np.mean(y[order, 1] * (np.logaddexp.accumulate(eta[order]) - eta[order]))
        if self.family == "binomial":
            return np.mean(np.logaddexp(0, eta) - y * eta)
        if self.family == "poisson":
            return np.mean(special.kl_div(y, np.exp(eta)))
        return np.mean((y - eta) ** 2) / 2

    def _indicators(self) -> np.ndarray:
        return 1.0 * (self.y[:, None] == np.unique(self.y))

    def _group_norms(self, row: np.ndarray) -> np.ndarray:
        return np.sqrt(self.group_size * (row.reshape(-1, self.group_size) ** 2).sum(axis=1))


def _scaled(X: np.ndarray) -> np.ndarray:
    X -= X.mean(axis=0)
    X /= X.std(axis=0)
    return X


def diabetes_squared() -> Workload:
    """Efron, Hastie, Johnstone and Tibshirani's diabetes data, with all products of two columns."""
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    pairs = [X[:, i] * X[:, j] for i in range(10) for j in range(i + 1) if (i, j) != (1, 1)]
    return Workload(_scaled(np.column_stack([X, *pairs])), y, "gaussian")


def breast_cancer() -> Workload:
    """The Wisconsin data of Wolberg, Street and Mangasarian: nearly separable."""
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    return Workload(_scaled(X), 1.0 * y, "binomial")


def generated(
    n: int,
    p: int,
    family: str,
    *,
    chain: float = 0.0,
    shared: float = 0.0,
    density: float = 1.0,
    group_size: int = 1,
    l1_ratio: float = 1.0,
    seed: int = 1,
) -> Workload:
    """Each column is correlated with the one before by `chain`, and with all by `shared`.

    Below a `density` of 1, X is sparse, and keeps that share of its entries.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    for j in range(1, p if chain else 0):
        X[:, j] = chain * X[:, j - 1] + np.sqrt(1 - chain**2) * X[:, j]
    X += np.sqrt(shared / (1 - shared)) * rng.normal(size=(n, 1))
    X = _scaled(X)
    if density < 1:
        X = sparse.csc_matrix(X * (rng.random((n, p)) < density) / density**0.5)
    used = min(4 * group_size, p) if group_size > 1 else int(np.clip(p // 20, 5, 50))
    signals = _scaled(X[:, :used] @ rng.normal(size=(used, 5)))
    signal = signals[:, 0]
    draws = {
        "gaussian": lambda: _scaled(signal + rng.normal(size=n) / 2),  # as glmnet's ridge wants it
        "binomial": lambda: rng.random(n) < special.expit(2 * signal),
        "poisson": lambda: rng.poisson(np.exp(0.5 + 0.7 * signal)),
        "multinomial": lambda: (signals + rng.gumbel(size=(n, 5))).argmax(axis=1),
        "cox": lambda: np.c_[rng.exponential(np.exp(-signal)), rng.random(n) < 0.7],
    }
    return Workload(X, 1.0 * draws[family](), family, group_size, l1_ratio)


def words(n: int = 11_314, p: int = 805_614) -> Workload:
    """A bag of words on two topics, with Zipf's law and columns of unit variance."""
    rng = np.random.default_rng(1)
    y = 1.0 * (rng.random(n) < 0.5)
    lengths = np.maximum(rng.lognormal(5.2, 0.8, n).astype(int), 5)
    rows = np.repeat(np.arange(n), lengths)
    columns = (np.exp(rng.uniform(np.log(20), np.log(p + 20), len(rows))) - 20).astype(int)
    leaning = rng.random(len(rows)) < 0.08  # such a word is even in one topic, odd in the other
    columns = np.where(leaning, columns // 2 * 2 + y[rows].astype(int), columns) % p
    X = sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), (n, p))
    counts = np.diff(X.indptr)
    X.data = np.repeat(1 / np.sqrt(np.maximum(counts, 1) / n * (1 - counts / (n + 1))), counts)
    return Workload(X, y, "binomial")


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "diabetes-squared": diabetes_squared,
    "breast-cancer": breast_cancer,
    "genes": lambda: generated(72, 4_000, "binomial", shared=0.3),
    "tall": lambda: generated(20_000, 500, "gaussian", chain=0.8),
    "wide": lambda: generated(200, 20_000, "gaussian", shared=0.5),
    "square": lambda: generated(1_000, 5_000, "gaussian", chain=0.5),
    "logistic-tall": lambda: generated(20_000, 200, "binomial", chain=0.5),
    "logistic-wide": lambda: generated(500, 10_000, "binomial", shared=0.3),
    "poisson": lambda: generated(10_000, 100, "poisson", chain=0.5),
    "multinomial": lambda: generated(3_000, 100, "multinomial", chain=0.5),
    "cox": lambda: generated(5_000, 100, "cox", chain=0.5),
    "group": lambda: generated(200, 4_000, "gaussian", group_size=40),
    "group-correlated": lambda: generated(200, 4_000, "gaussian", shared=0.85, group_size=40),
    "small-groups": lambda: generated(300, 6_000, "gaussian", chain=0.5, group_size=10),
    "words": words,
}


def drawn(name: str) -> dict[str, Any]:
    """The arguments of `generated` at random. "7" is a seed; "7x10" has ten times the entries."""
    seed, scale, *_ = map(int, f"{name}x1".split("x"))
    rng = np.random.default_rng(seed)
    family = ["gaussian", "binomial", "poisson", "cox", "multinomial"][rng.choice(5, p=_FAMILIES)]
    entries, aspect = scale * 10 ** rng.uniform(4.7, 6.2), 10 ** rng.uniform(-2, 2.3)
    n, p = max(round((entries * aspect) ** 0.5), 60), 10 * round((entries / aspect) ** 0.5 / 10)
    options: dict[str, Any] = {"n": n, "p": p, "family": family, "seed": seed}
    options[("chain", "shared")[rng.integers(2)]] = float(rng.choice([0, 0.3, 0.6, 0.85]))
    penalty = rng.choice(["lasso", "net", "ridge", "groups"], p=[0.4, 0.25, 0.1, 0.25])
    if penalty == "groups" and family in ("gaussian", "binomial", "poisson"):
        options["group_size"] = int(rng.choice([2, 5, 10]))
    elif penalty != "lasso":
        options["l1_ratio"] = 0.0 if penalty == "ridge" else float(rng.choice([0.2, 0.5, 0.8]))
    if rng.random() < 0.2 and n >= 300:
        options["density"] = float(rng.choice([0.02, 0.1]))
    return options


def build(name: str) -> Workload:
    """One of `WORKLOADS`, or one that is `drawn`."""
    return generated(**drawn(name)) if name[0].isdigit() else WORKLOADS[name]()
