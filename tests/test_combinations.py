"""Every loss with every penalty and solver: it fits, or is refused with the solvers that can.

The table of what combines is read from the manual. A solver other than the default compiles anew
for each loss, so its cells fit one loss each, in turn. Set WHOLE_TABLE=1 to fit them all.
"""

import itertools
import os
import pathlib

import numpy as np
import pytest
from reference import make

import jaxpath as jp
from jaxpath._fit.fit_path import read_call
from jaxpath._fit.launch import prepare

X, noisy = make()
binary, counts = make("binomial")[1], make("poisson")[1]
LOSSES = {
    "gaussian": ("gaussian", noisy),
    "logit": ("binomial", binary),
    "cox": ("cox", (np.exp(-noisy), counts > 0)),
    "probit": (jp.Binomial("probit"), binary),
    "multinomial": ("multinomial", np.minimum(counts, 2)),
    "poisson": ("poisson", counts),
    "gamma": ("gamma", np.exp(noisy / 2)),
    "responses": ("gaussian", np.c_[noisy, counts]),
    "tweedie": (jp.Tweedie(1.5), counts),
    "negative binomial": (jp.NegativeBinomial(2), counts),
    "huber": ("huber", noisy),
    "cloglog": (jp.Binomial("cloglog"), binary),
    "exponential": ("exponential", binary),
    "squared hinge": ("squared_hinge", binary),
}
GROUPS = np.arange(8) // 2
PENALTIES = {
    "Lasso": lambda m: jp.Lasso(),
    "Ridge": lambda m: jp.Ridge(),
    "ElasticNet": lambda m: jp.ElasticNet(0.5),
    "GroupLasso": lambda m: jp.GroupLasso(GROUPS),
    "SparseGroupLasso": lambda m: jp.SparseGroupLasso(GROUPS, 0.5),
    "Bridge": lambda m: jp.Bridge(0.5),
    "MCP": lambda m: jp.MCP(),
    "SCAD": lambda m: jp.SCAD(),
    "TraceNorm": lambda m: jp.TraceNorm(),
    "GeneralizedLasso": lambda m: jp.GeneralizedLasso(jp.chain(8 * m)),
    "a smooth function": lambda m: quartic,
}
LIKE_ANOTHER = ("ElasticNet", "SparseGroupLasso", "SCAD", "MCP")  # the same code as one that runs
RESPONSES = {"multinomial": 3, "responses": 2}


def quartic(beta):
    return (beta**2 + beta**4).sum()


def documented():
    """For each penalty, the solvers that the manual says can fit it."""
    text = (pathlib.Path(__file__).parent.parent / "docs" / "solvers.md").read_text()
    lines = text.split("## What combines")[1].splitlines()
    rows = [
        [cell.strip(" `") for cell in line.strip("|").split("|")]
        for line in lines
        if line.startswith("|")
    ]
    return {
        row[0]: [name for name, cell in zip(rows[0][1:], row[1:], strict=True) if cell]
        for row in rows[2:]
    }


TABLE = documented()
SOLVERS = sorted(set(itertools.chain(*TABLE.values())))


def losses_for(penalty):
    return list(RESPONSES if penalty == "TraceNorm" else LOSSES)


def arguments(loss, penalty, solver):
    made = PENALTIES[penalty](RESPONSES.get(loss, 1))
    return {
        "y": LOSSES[loss][1],
        "loss": LOSSES[loss][0],
        "penalty": made,
        "solver": getattr(jp, solver)(),
    }


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_manual_says_what_is_refused(penalty):
    for loss, solver in itertools.product(losses_for(penalty), SOLVERS):
        call = read_call(X, **arguments(loss, penalty, solver))
        if solver in TABLE[penalty]:
            prepare(call)
        else:
            with pytest.raises(ValueError, match=f"^{solver} ") as refusal:
                prepare(call)
            assert set(str(refusal.value).split("can fit it: ")[1][:-1].split(", ")) == set(
                TABLE[penalty]
            )


def cells():
    turn = itertools.count()
    for penalty, solvers in TABLE.items():
        for solver in solvers:
            losses = losses_for(penalty)
            if solver != "CoordinateDescent" and not os.environ.get("WHOLE_TABLE"):
                losses = [] if penalty in LIKE_ANOTHER else [losses[next(turn) % len(losses)]]
            yield from ((loss, penalty, solver) for loss in losses)


@pytest.mark.parametrize(("loss", "penalty", "solver"), list(cells()))
def test_it_fits(loss, penalty, solver):
    exact = solver in ("CoordinateDescent", "ProximalGradient", "PrimalDual", "PredictorCorrector")
    ratio = 1e-3 if penalty in ("Ridge", "a smooth function") else 0.5
    count = 40 if solver == "NewtonTracking" else 4
    path = jp.fit_path(
        X, **arguments(loss, penalty, solver), n_lambdas=count, lambda_min_ratio=ratio
    )
    assert np.isfinite(path.objective).all()
    assert path.deviance_ratio[-1] > path.deviance_ratio[0] + 1e-3
    assert not exact or path.kkt.max() < 2e-3
