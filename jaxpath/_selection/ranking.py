"""How well scores order rows: the area under the ROC curve, and Harrell's concordance.

Tied scores count a half, and a pair counts by the product of its weights.
"""

from collections.abc import Iterator

import numpy as np

from jaxpath._runtime.backend import Array


def area_under_curve(scores: Array, positive: Array, negative: Array) -> float:
    """`positive` and `negative` are each row's weight in the two classes."""
    rank = np.unique(scores, return_inverse=True)[1]
    level = np.bincount(rank, negative)
    return positive @ (np.cumsum(level) - level / 2)[rank] / (positive.sum() * negative.sum())


def concordant_pairs(risks: Array, y: Array, weights: Array) -> Array:
    """For each row of `risks`, the weight of the pairs in which the riskier fails first."""
    deaths, totals = np.flatnonzero(y[:, -1]), np.zeros(len(risks))
    ranks = [np.unique(risk, return_inverse=True)[1] for risk in risks]
    for sign, order, lengths in _outliving(y, deaths):
        below = [
            _weight_below(rank[order], weights[order], lengths, rank[deaths]) for rank in ranks
        ]
        totals += sign * np.array(below) @ weights[deaths]
    return totals


def comparable_pairs(y: Array, weights: Array) -> float:
    deaths = np.flatnonzero(y[:, -1])
    return sum(
        sign * weights[deaths] @ _running(weights[order])[lengths]
        for sign, order, lengths in _outliving(y, deaths)
    )


def _outliving(y: Array, deaths: Array) -> Iterator[tuple[int, Array, Array]]:
    """The rows that are at risk of each death and outlive it, as sums of first rows in some order.

    A row censored at the time of a death outlives it; another death at that time does not.
    """
    key = 2 * np.unique(-y[:, -2], return_inverse=True)[1] + (y[:, -1] > 0)
    order = np.argsort(key)
    yield 1, order, np.searchsorted(key[order], key[deaths])
    if y.shape[1] == 3:  # less those that have not started
        order = np.argsort(-y[:, 0])
        yield -1, order, np.searchsorted(-y[order, 0], -y[deaths, 1], side="right")


def _weight_below(rank: Array, weights: Array, lengths: Array, limits: Array) -> Array:
    """For each length and limit, the weight of that many first rows whose rank is lower.

    Each length is a sum of powers of two, so sorting within blocks of those sizes serves all.
    """
    n, total = len(rank), np.zeros(len(lengths))
    for level in range(n.bit_length()):
        keys = (np.arange(n) >> level) * n + rank
        order, asks = np.argsort(keys), (lengths >> level) % 2 == 1
        keys, running, block = keys[order], _running(weights[order]), (lengths[asks] >> level) - 1
        low, high = (keys.searchsorted(block * n + limits[asks], s) for s in ("left", "right"))
        total[asks] += (running[low] + running[high]) / 2 - running[block << level]
    return total


def _running(weights: Array) -> Array:
    return np.concatenate([[0], np.cumsum(weights)])
