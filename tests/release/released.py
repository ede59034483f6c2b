"""What a user can see of jaxpath, as JSON. `record.py` and the tests look through the same eyes.

Nothing here may use a private name of the library.
"""

import dataclasses
import inspect
import pathlib
import re
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxpath as jp
import jaxpath.sklearn

HERE = pathlib.Path(__file__).parent
PROTOCOLS = ("__call__", "__getitem__", "__matmul__", "_repr_html_")
POINTWISE = (
    *("lambdas", "intercept", "gap", "kkt", "converged", "objective", "penalty_value"),
    *("deviance_ratio", "df", "details", "coef", "aic", "bic"),
)

# Data by formula, since NumPy does not promise that its random streams stay the same.
X = np.sin(np.arange(1.0, 97.0) ** 1.5).reshape(24, 4)
y = X[:, 0] - X[:, 1] + np.cos(np.arange(24.0) ** 2) / 2
LABELS = np.where(np.cos(np.arange(24.0) * 5) + y > 0, "yes", "no")
STRATA = np.resize(["north", "south"], 24)
FRAME = pd.DataFrame(
    {"dose": X[:, 0], "old": X[:, 1] > 0, "site": np.resize(["é", "b", "c"], 24), "side": STRATA}
)


class Line(NamedTuple):
    slope: np.ndarray
    level: np.ndarray


class Doubled(jp.Loss):
    def value(self, y, eta):
        return (y - 2 * eta) ** 2

    def mean(self, eta):
        return 2 * eta


TREE = {"line": Line(np.zeros(2), np.zeros(())), "rest": [np.zeros((2, 2)), (None, np.zeros(1))]}
LOAD_OPTIONS = {"own_loss": {"loss": Doubled()}, "tree": {"like": TREE}}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def parameters(function):
    """`[name, kind]` for each, then its default if it has one."""

    def default(value):
        literal = value is None or isinstance(value, str | int | float | tuple)
        return repr(value) if literal else f"{type(value).__name__}()"

    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [default(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return sorted(name for name in {*dir(cls), *fields} if name[0] != "_" or name in PROTOCOLS)


def interface():
    """For each dotted public name, its parameters, or None if it has none of ours."""
    found = {}
    for module in (jp, jaxpath.sklearn):
        for name in module.__all__:
            found |= _described(f"{module.__name__}.{name}", getattr(module, name))
    for name, operator in [
        ("chain", jp.chain(3)),
        ("grid", jp.grid((2, 2))),
        ("graph", jp.graph([(0, 1)], 2)),
    ]:
        for member in ("shape", "__matmul__", "toarray", "tosparse"):
            found[f"jaxpath.{name}().{member}"] = _our_parameters(getattr(operator, member))
    for name in jaxpath.sklearn.__all__:
        if isinstance(cls := getattr(jaxpath.sklearn, name), type):
            quick = {"cv": 2, "alphas": [0.1]} if name.endswith("CV") else {"alpha": 0.1}
            target = np.c_[np.exp(y), LABELS == "yes"] if "Survival" in name else y
            model = cls(**quick).fit(FRAME, LABELS if "Classifier" in name else target)
            found |= {f"jaxpath.sklearn.{name}().{a}": None for a in dir(model) if a[0] != "_"}
    return found


def _described(name, value):
    if not isinstance(value, type):
        return {name: parameters(value)}
    found = {name: None if issubclass(value, Warning) else parameters(value)}
    if any(parameter[0][0] == "_" for parameter in found[name] or ()):
        found[name] = None  # only the library can build it
    for base in value.__mro__[1:]:
        if base.__name__ in jp.__all__ or base.__module__ in ("builtins", "sklearn.base"):
            found[f"{name} is a {base.__name__}"] = None
    members = {f"{name}.{a}": _our_parameters(getattr(value, a, None)) for a in attributes(value)}
    return found | members


def _our_parameters(member):
    ours = inspect.isroutine(member) and getattr(member, "__module__", "").startswith("jaxpath")
    return parameters(member) if ours else None


def observe(result, name):
    """The attributes of the result saved as `name`, and the answers of its methods."""
    if isinstance(result, jp.CrossValidation):
        curve = "penalty", "gamma", "lambdas", "mean", "se"
        choice = "scores", "index_min", "index_1se", "lambda_min", "lambda_1se", "measure"
        seen = _read(result, *curve, *choice, "maximize", "coef", "intercept")
        seen["candidates"] = [_read(candidate, *curve) for candidate in result.candidates]
        seen["predict"] = plain(result.predict(_rows(result.path), "lambda_1se"))
        return seen | {"path": observe(result.path, name)}
    seen = _read(result, *POINTWISE, "classes", "feature_names") | {"class": type(result).__name__}
    if result.lambdas.ndim > 1:
        return seen | {"members": [observe(result[i], name) for i in range(len(result.lambdas))]}
    answers = {"between": result.at(result.lambdas[:2].mean()).coef}
    if isinstance(result, jp.MatrixPath):
        answers |= {"predict": result.predict([0, 2], [1, 3]), "values": result.factors(-1)[1]}
    else:
        answers["sparse_coef"] = result.sparse_coef().toarray()
    if name not in ("matrix", "tree", "image"):
        kinds = ["link", "response"] + ["class"] * (result.classes is not None)
        answers |= {kind: result.predict(_rows(result), kind=kind) for kind in kinds}
        answers["events"] = result.events
    if "cox" in name:
        strata = STRATA[:3] if "strata" in name else None
        answers["survival"] = result.survival(X[:3], [0.5, 1.0, 2.0], strata=strata)
    return seen | {key: plain(answer) for key, answer in answers.items()}


def _rows(path):
    return X[:3] if path.feature_names is None else FRAME.iloc[:3, ::-1]


def _read(thing, *names):
    return {name: plain(getattr(thing, name)) for name in names}


def plain(value):
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        dtype = "text" if value.dtype.kind == "U" else str(value.dtype)
        return {"dtype": dtype, "shape": list(value.shape), "entries": value.ravel().tolist()}
    if isinstance(value, dict):
        return {"class": type(value).__name__, "items": {k: plain(v) for k, v in value.items()}}
    if isinstance(value, list | tuple):
        return {"class": type(value).__name__, "parts": list(map(plain, value))}
    if hasattr(value, "toarray"):
        return plain(np.asarray(value.toarray(), float))
    if isinstance(value, jp.Penalty):
        if (name := type(value).__name__) not in jp.__all__:
            return {"name": value.name}
        known = [p[0] for p in parameters(type(value)) if hasattr(value, p[0])]
        return {"class": name} | _read(value, *known)
    if hasattr(value, "names"):  # factors that were given by name
        return _read(value, "names", "values")
    return value
