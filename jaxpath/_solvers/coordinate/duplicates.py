"""Repeated columns, which make up most of a bag of words. The lasso needs only one of each."""

import numpy as np

from jaxpath._problem.problem import Point, Problem


def first_copies(problem: Problem) -> np.ndarray:
    """For each column, the first one with the same entries, factor and signs allowed."""
    terms, (n, p) = problem.terms, problem.design.shape
    generator = np.random.default_rng(0)
    prints = problem.design.correlate(generator.normal(size=(2, n)))
    _, first, copy = np.unique(prints[0], return_index=True, return_inverse=True)
    first = first[copy]
    same = np.ones(p, bool)
    for values in (prints[1], terms.l1, terms.lower, terms.upper):
        same &= values == values[first]
    for bound in (terms.lower, terms.upper):  # two copies together could pass a finite bound
        same &= np.isinf(bound) | (bound == 0)
    return np.where(same, first, np.arange(p))


def merge(point: Point, first: np.ndarray, kept: np.ndarray) -> Point:
    coef = np.bincount(first, point.coef, len(first))[kept]
    return point._replace(coef=coef, score=point.score[kept])
