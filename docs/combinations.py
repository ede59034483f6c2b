"""Write the table of what combines into solvers.md: python docs/combinations.py"""

import pathlib
import re

import numpy as np

import jaxpath as jp
from jaxpath._fit.fit_path import read_call
from jaxpath._fit.launch import prepare

GROUPS = np.arange(8) // 2


def quartic(beta):
    return (beta**2 + beta**4).sum()


# An example of each, for 8 features and m responses.
PENALTIES = {
    "Lasso": lambda m: jp.Lasso(),
    "Ridge": lambda m: jp.Ridge(),
    "ElasticNet": lambda m: jp.ElasticNet(0.5),
    "GroupLasso": lambda m: jp.GroupLasso(GROUPS),
    "SparseGroupLasso": lambda m: jp.SparseGroupLasso(GROUPS, 0.5),
    "OverlappingGroupLasso": lambda m: jp.OverlappingGroupLasso([range(5), range(3, 8)]),
    "SortedL1": lambda m: jp.SortedL1(),
    "Bridge": lambda m: jp.Bridge(0.5),
    "MCP": lambda m: jp.MCP(),
    "SCAD": lambda m: jp.SCAD(),
    "TraceNorm": lambda m: jp.TraceNorm(),
    "GeneralizedLasso": lambda m: jp.GeneralizedLasso(jp.chain(8 * m)),
    "GroupLasso + Ridge": lambda m: jp.GroupLasso(GROUPS) + jp.Ridge(),
    "GroupLasso + GroupLasso": lambda m: jp.GroupLasso(GROUPS) + jp.GroupLasso(GROUPS // 2),
    "Lasso + GeneralizedLasso": lambda m: jp.Lasso() + jp.GeneralizedLasso(jp.chain(8 * m)),
    "a smooth function": lambda m: quartic,
}
SOLVERS = (
    *("CoordinateDescent", "ProximalGradient", "PrimalDual", "PredictorCorrector"),
    *("NewtonTracking", "Stagewise", "FrankWolfe", "PathSeeker", "GradientDescent"),
)


def able_solvers(penalty):
    X = np.random.default_rng(0).normal(size=(20, 8))

    def accepts(solver):
        try:
            prepare(read_call(X, X[:, :2], penalty=PENALTIES[penalty](2), solver=solver))
        except ValueError:
            return False
        return True

    return [name for name in SOLVERS if accepts(getattr(jp, name)())]


def table():
    rows = [["penalty", *(f"`{name}`" for name in SOLVERS)], ["---"] * (1 + len(SOLVERS))]
    for penalty in PENALTIES:
        able, name = able_solvers(penalty), penalty if penalty.islower() else f"`{penalty}`"
        rows.append([name, *("yes" if solver in able else "" for solver in SOLVERS)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    page = pathlib.Path(__file__).with_name("solvers.md")
    page.write_text(re.sub(r"\| penalty \|.*\n(\|.*\n)+", table(), page.read_text()))
