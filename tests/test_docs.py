"""The examples in the README and the manual run as they stand."""

import pathlib
import re
import runpy
import textwrap

import jax
import matplotlib
import pytest
from matplotlib import pyplot

import jaxpath as jp
from jaxpath import sklearn as estimators

ROOT = pathlib.Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text())]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    with jax.numpy_rank_promotion("allow"):
        for code in EXAMPLE.findall(page.read_text()):
            exec(compile(code, page.name, "exec"), names)
    pyplot.close("all")


PUBLIC = {f"jaxpath.{name}": getattr(jp, name) for name in jp.__all__}
PUBLIC |= {f"jaxpath.sklearn.{name}": getattr(estimators, name) for name in estimators.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_in_the_reference_with_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs" / "reference.md").read_text(), {}
    assert f"::: {name}\n" in page
    example = textwrap.dedent(PUBLIC[name].__doc__.split("Example:\n")[1])
    with jax.numpy_rank_promotion("allow"):
        exec(EXAMPLE.search(page)[1] + EXAMPLE.search(example)[1], names)


def test_links_lead_somewhere_and_the_first_page_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    first = (ROOT / "docs" / "index.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.name})" not in first] == ["index.md"]


def test_the_demo_prints_a_certified_path(capsys):
    runpy.run_path(str(ROOT / "examples" / "diabetes.py"))
    assert "100 points on 10 features, 100 converged" in capsys.readouterr().out
