"""The examples of the first release's manual run, whatever has become of the manual."""

import jax
import matplotlib
import pytest
from released import HERE, examples

ROOT = HERE.parent.parent
PAGES = sorted((HERE / "0.1.0" / "examples").glob("*.txt"))


def test_no_page_is_lost():
    assert len(PAGES) == 16


@pytest.mark.filterwarnings("ignore")  # a call that worked may gain a warning
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_released_examples_run(page, tmp_path, monkeypatch):
    blocks = examples(page)
    today = ROOT / ("" if page.stem == "README" else "docs") / f"{page.stem}.md"
    if today.exists() and examples(today)[: len(blocks)] == blocks:
        pytest.skip("The page still begins with these examples, so test_docs.py runs them.")
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        exec(compile("\n".join(blocks), page.name, "exec"), {})
