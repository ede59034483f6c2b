"""How well scores order rows: the area under the ROC curve, and Harrell's concordance.

Tied scores count a half, and a pair counts by the product of its weights.
"""

import numpy as np

from jaxpath._runtime.backend import Array


def area_under_curve(scores: Array, positive: Array, negative: Array) -> float:
    """`positive` and `negative` are each row's weight in the two classes."""
    rank = np.unique(scores, return_inverse=True)[1]
    level = np.bincount(rank, negative)
    return positive @ (np.cumsum(level) - level / 2)[rank] / (positive.sum() * negative.sum())


def concordant_pairs(risks: Array, time: Array, event: Array, weights: Array) -> Array:
    """For each row of `risks`, the weight of the pairs in which the riskier fails first."""
    order, deaths, outlived_by = _comparable(time, event)
    weights, totals = weights[order], []
    for risk in risks:
        rank = np.unique(risk[order], return_inverse=True)[1]
        totals.append(weights[deaths] @ _weight_below(rank, weights, outlived_by, rank[deaths]))
    return np.array(totals)


def comparable_pairs(time: Array, event: Array, weights: Array) -> float:
    order, deaths, outlived_by = _comparable(time, event)
    return weights[order][deaths] @ _running(weights[order])[outlived_by]


def _comparable(time: Array, event: Array) -> tuple[Array, Array, Array]:
    """Rows from the latest back, where the deaths are, and how many rows outlive each of them.

    A row censored at the time of a death outlives it; another death at that time does not.
    """
    key = 2 * np.unique(-time, return_inverse=True)[1] + (event > 0)
    order = np.argsort(key)
    deaths = np.flatnonzero(event[order])
    return order, deaths, np.searchsorted(key[order], key[order][deaths])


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
