"""Every name of the first release is still there, and takes the calls that it took."""

import json
import re
import tomllib

import pytest
from released import HERE, interface, parameters

import jaxpath as jp

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The parameters for which a call of the old signature fails, or means something else."""
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    broken = []
    for place, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            kept = any(other[1] == kind for other in new)
        elif kept := name in now:
            new_place, new_kind, new_default = now[name]
            kept = new_kind in (kind, "POSITIONAL_OR_KEYWORD") and default in ([], new_default)
            kept &= kind not in POSITIONAL or new_place == place
        if not kept:
            broken.append(name)
    before = {name for name, *_ in old}
    required = (name for name, kind, *default in new if not (default or kind.startswith("VAR_")))
    return broken + [name for name in required if name not in before]


def test_names_and_signatures_are_kept():
    released, today = json.loads((HERE / "0.1.0" / "interface.json").read_text()), interface()
    assert [name for name in released if name not in today] == []
    signed = {name: old for name, old in released.items() if old is not None}
    changes = {name: breaks(old, today[name] or []) for name, old in signed.items()}
    assert {name: broken for name, broken in changes.items() if broken} == {}


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, *, c=2, **rest: 0, []),
        (lambda a, b=1, d=0, *, e=0, c=2, **options: 0, []),
        (lambda a=0, b=1, c=2, **rest: 0, []),
        (lambda a, *, c=2, **rest: 0, ["b"]),
        (lambda a, b=1, *, see=2, **rest: 0, ["c"]),
        (lambda a, d=0, b=1, *, c=2, **rest: 0, ["b"]),
        (lambda a, *, b=1, c=2, **rest: 0, ["b"]),
        (lambda a, /, b=1, *, c=2, **rest: 0, ["a"]),
        (lambda a, b=3, *, c, **rest: 0, ["b", "c"]),
        (lambda a, b=1, *, c=2, d, **rest: 0, ["d"]),
        (lambda a, b=1, *, c=2: 0, ["rest"]),
    ],
)
def test_only_additions_pass(later, broken):
    assert breaks(parameters(lambda a, b=1, *, c=2, **rest: 0), parameters(later)) == broken


def test_the_package_takes_its_version_from_the_module():
    root = HERE.parent.parent
    settings = tomllib.loads((root / "pyproject.toml").read_text())
    assert "version" in settings["project"]["dynamic"]
    source = (root / settings["tool"]["hatch"]["version"]["path"]).read_text()
    assert f'__version__ = "{jp.__version__}"' in source
    assert re.match(r"\d+\.\d+\.\d+", jp.__version__)
