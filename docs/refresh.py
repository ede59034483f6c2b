"""Run the manual's examples and the notebooks, and rewrite their output and pictures.

    python docs/refresh.py [PAGE_OR_NOTEBOOK ...]

Output goes into a `text` block right after its example, and a figure into an image after that.
"""

import contextlib
import io
import pathlib
import re
import sys
import tempfile

import matplotlib
import nbformat
from matplotlib import pyplot
from nbclient import NotebookClient

DOCS = pathlib.Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>(?s:.*?))^```\n)"
    r"(?P<text>\n```text\n(?s:.*?)^```\n)?"
    r"(?P<image>\n!\[.*\]\((?P<file>.*)\)\n)?",
    re.MULTILINE,
)


def refresh_notebook(file):
    notebook = nbformat.read(file, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    nbformat.write(notebook, file)


def refresh_page(page):
    names = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(example["code"], names)
        if example["image"]:
            pyplot.savefig(page.parent / example["file"], dpi=100)
        pyplot.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
        text = f"\n```text\n{lines}```\n" if example["text"] else ""
        return example["block"] + text + (example["image"] or "")

    text = page.read_text()
    if any(example["text"] or example["image"] for example in EXAMPLE.finditer(text)):
        page.write_text(EXAMPLE.sub(run, text))


if __name__ == "__main__":
    matplotlib.use("Agg")
    files = [pathlib.Path(name).resolve() for name in sys.argv[1:]]
    everything = (
        DOCS.parent / "README.md",
        *DOCS.glob("*.md"),
        *DOCS.parent.glob("notebooks/*.ipynb"),
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file in files or sorted(everything):
            (refresh_notebook if file.suffix == ".ipynb" else refresh_page)(file)
