"""The notebooks run as they stand, and are saved with their pictures."""

import json
import pathlib

import matplotlib
import pytest
from matplotlib import pyplot

NOTEBOOKS = sorted((pathlib.Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_it_runs_and_shows_what_it_draws(file):
    matplotlib.use("Agg")
    names = {"__name__": "__main__"}
    for cell in json.loads(file.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] != "code":
            continue
        exec(compile("".join(cell["source"]), f"{file.name}:{cell['id']}", "exec"), names)
        drawn = len(pyplot.get_fignums())
        pyplot.close("all")
        assert sum("image/png" in output.get("data", {}) for output in cell["outputs"]) == drawn
        assert not any(
            o["output_type"] == "error" or o.get("name") == "stderr" for o in cell["outputs"]
        )
