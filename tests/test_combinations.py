"""Every loss with every penalty and solver: it fits, or is refused with the solvers that can.

The table of what combines is that of the manual. A solver other than the default compiles anew
for each loss, so its cells fit one loss each, in turn. Set ALL_TESTS=1 to fit them all.
"""

import itertools
import os
import pathlib

import numpy as np
import pytest
from reference import make

import jaxpath as jp
from docs.combinations import PENALTIES, SOLVERS, able_solvers, table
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
# These run the same code as another penalty.
LIKE_ANOTHER = ("ElasticNet", "SparseGroupLasso", "SCAD", "MCP", "GroupLasso + Ridge")
EVERY_LOSS = ("Lasso", "GroupLasso", "MCP")  # one for each inner method
RESPONSES = {"multinomial": 3, "responses": 2}


TABLE = {name: able_solvers(name) for name in PENALTIES}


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


def test_the_manual_has_the_current_table():
    assert table() in (pathlib.Path(__file__).parent.parent / "docs" / "solvers.md").read_text()


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.sample(4)
def test_a_refusal_names_the_solvers_that_can(penalty):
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
            usual = solver == "CoordinateDescent"
            if not ((usual and penalty in EVERY_LOSS) or os.environ.get("ALL_TESTS")):
                alike = penalty in LIKE_ANOTHER and not usual
                losses = [] if alike else [losses[next(turn) % len(losses)]]
            yield from ((loss, penalty, solver) for loss in losses)


@pytest.mark.parametrize(("loss", "penalty", "solver"), list(cells()))
@pytest.mark.sample(30)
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
