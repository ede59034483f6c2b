"""Where features enter and leave."""

import numpy as np

from jaxpath._results.points import Points


def find_events(path: Points) -> list[tuple[float, int | str, str]]:
    if path.internal.outer is not None:
        raise ValueError("A path of matrices has no features that enter; see details['rank'].")
    lambdas, stored = np.asarray(path.lambdas), path.internal.coefficients
    order = np.flatnonzero(~np.isnan(path.objective))
    if not path.internal.by_step:
        order = order[np.argsort(-lambdas[order], kind="stable")]
    # With several responses, a feature is in while any of its coefficients is.
    responses = stored.width // path.internal.layout.shape[0] if path.internal.predicts else 1
    owners = stored.restrict(np.arange(stored.width)) // responses
    features, starts = np.unique(owners, return_index=True)
    if not len(features):
        return []
    active = np.logical_or.reduceat(np.asarray(stored.values)[order] != 0, starts, axis=1)
    changes = np.diff(active.astype(np.int8), axis=0)
    found = [
        (k + (changes[k, j] < 0), changes[k, j] > 0, features[j]) for k, j in np.argwhere(changes)
    ]
    names = path.feature_names or range(stored.width)
    return [
        (float(lambdas[order[k]]), names[feature], "enter" if enters else "leave")
        for k, enters, feature in sorted(found)
    ]
