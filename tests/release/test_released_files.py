"""Files that the first release saved open whole: they give what that release read from them."""

import io
import json

import numpy as np
import pytest
from released import HERE, LOAD_OPTIONS, X, observe

import jaxpath as jp

FILES = HERE / "0.1.0" / "files"
EXPECTED = json.loads((HERE / "0.1.0" / "files.json").read_text())
KINDS = """
    path matrix_path cross_validation curve frame slot dict fields list by_name
    gaussian poisson gamma exponential squared_hinge binomial multinomial tweedie negative_binomial
    huber cox own_loss lasso ridge elastic_net bridge mcp scad group_lasso sparse_group_lasso
    trace_norm generalized_lasso own_penalty chain grid graph operator dense sparse
"""
# The release's criteria were wrong for these losses, so a reader may correct them.
for faulty in ("gamma", "tweedie", "huber", "batch_of_losses", "negative_binomial", "multinomial"):
    for seen in (EXPECTED[faulty], *EXPECTED[faulty].get("members", ())):
        del seen["aic"], seen["bic"]

pytestmark = pytest.mark.filterwarnings("ignore")  # a call that worked may gain a warning


def assert_holds(got, want, place):
    """`got` has all of `want`. An object may have gained attributes."""
    if isinstance(want, dict) and "entries" in want:
        assert (got["dtype"], got["shape"]) == (want["dtype"], want["shape"]), place
        share = {"float32": 1e-5, "float64": 1e-11}.get(want["dtype"])
        if share is None:
            assert got == want, place
        else:
            np.testing.assert_allclose(got["entries"], want["entries"], share, share, err_msg=place)
    elif isinstance(want, dict):
        for key, part in want.items():
            assert key in got, f"{place}.{key}"
            assert_holds(got[key], part, f"{place}.{key}")
    elif isinstance(want, list):
        assert len(got) == len(want), place
        for i, part in enumerate(want):
            assert_holds(got[i], part, f"{place}[{i}]")
    else:
        assert got == want, place


@pytest.mark.parametrize("name", EXPECTED)
def test_a_version_1_file_opens_whole_and_can_be_saved_again(name):
    file, options = FILES / f"{name}.npz", LOAD_OPTIONS.get(name, {})
    assert_holds(observe(jp.load(file, **options), name), EXPECTED[name], name)
    jp.load(file).save(stream := io.BytesIO())
    again = jp.load(io.BytesIO(stream.getvalue()), **options)
    assert_holds(observe(again, name), EXPECTED[name], name)


def test_a_file_opens_without_the_code_that_it_was_fitted_with():
    tree, line = jp.load(FILES / "tree.npz").coef, EXPECTED["tree"]["coef"]["items"]["line"]
    assert list(tree["line"]) == ["slope", "level"]
    assert tree["line"]["slope"].ravel().tolist() == line["parts"][0]["entries"]
    own = jp.load(FILES / "own_loss.npz")
    link = own.predict(X[:3], kind="link").ravel()
    np.testing.assert_allclose(link, EXPECTED["own_loss"]["link"]["entries"], atol=1e-12)
    with pytest.raises(ValueError, match="Doubled"):
        own.predict(X)


def test_the_files_hold_every_kind_of_version_1():
    nodes = []
    for name in EXPECTED:
        with np.load(FILES / f"{name}.npz") as archive:
            json.loads(archive["header"].tobytes(), object_hook=nodes.append)
        assert nodes[-1]["version"] == 1
    assert {node["kind"] for node in nodes if "kind" in node} == set(KINDS.split())
