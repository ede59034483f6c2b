"""Results in files: a .npz of plain arrays, with a JSON header that says what they are."""

import contextlib
import dataclasses
import json
import os
import pathlib
import secrets
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import equinox as eqx
import jax
import numpy as np

from jaxpath._linalg.backend import is_traced
from jaxpath._linalg.layout import Layout
from jaxpath._losses.base import Loss
from jaxpath._output.archive import check_size, check_sums, read_array
from jaxpath._output.consistency import check_record
from jaxpath._output.kinds import AbsentLoss, UnknownKind, from_record, to_record
from jaxpath._results.path import Path

_FORMAT = "jaxpath"
_VERSION = 2  # every earlier one is read too
_HEADER = "header"


def save(result: Any, file: Any) -> None:
    """Write a path or a cross-validation. A named file is replaced whole or not at all."""
    if is_traced(result):
        raise TypeError("A traced result cannot be saved; save it outside jit, vmap and grad.")
    if not isinstance(getattr(result, "path", result), Path):
        raise TypeError(
            f"Only a Path or CrossValidation can be saved, not {type(result).__name__}."
        )
    arrays: dict[str, Any] = {}
    header = {"format": _FORMAT, "version": _VERSION, "content": _encode(result, "", arrays)}
    arrays[_HEADER] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with _writing(file) as stream:
        np.savez(stream, **arrays)


def load(file: Any, *, loss: Any = None, like: Any = None) -> Any:
    """The `Path` or `CrossValidation` that `save` wrote, with NumPy arrays. It runs no saved code.

    Args:
        file: a file name or a binary file.
        loss: your own `Loss`, if the path was fitted with one and needs its `mean` to predict.
        like: the `init` of `follow_path`, to give `coef` its classes back. Without it, modules
            and named tuples are ordered dicts of their fields.

    Raises:
        ValueError: if the file is cut off or damaged, is not jaxpath's, is of a newer format, or
            is too large to unpack.
    """
    name = repr(os.fspath(file)) if isinstance(file, str | os.PathLike) else "The file"
    with (
        contextlib.nullcontext(file)
        if hasattr(file, "read")
        else open(os.fspath(file), "rb") as stream
    ):
        result = _read(stream, name)
    path = getattr(result, "path", result)
    whole = _with_structure(_with_loss(path, loss), like)
    return whole if result is path else dataclasses.replace(result, path=whole)


def _read(stream: IO[bytes], name: str) -> Any:
    foreign = ValueError(f"{name} was not written by jaxpath's save.")
    start, magic = stream.tell(), stream.read(2)
    if not b"PK".startswith(magic):
        raise foreign
    stream.seek(0, os.SEEK_END)
    size = stream.tell() - start
    with _watching(name):
        archive = zipfile.ZipFile(stream)  # it leaves the stream open, and needs no closing
    if f"{_HEADER}.npy" not in archive.namelist():
        raise foreign
    check_size(archive, size, name)
    with _watching(name):
        check_sums(archive)
        header = _header(archive)
    if min(member.header_offset for member in archive.infolist()) != start:
        # A zip is read from its end, which would give the last result in place of the first.
        raise ValueError(f"{name} holds more than one result; save each to a file of its own.")
    if header.get("format") != _FORMAT:
        raise foreign
    if isinstance(version := header.get("version"), int) and version > _VERSION:
        raise ValueError(
            f"{name} is in format version {version}, but this jaxpath reads up to {_VERSION}; "
            "upgrade jaxpath."
        )
    fetched = set()

    def fetch(array: str) -> np.ndarray:
        if array in fetched:  # or a small file could fill any memory
            raise ValueError(f"{array} is used twice")
        fetched.add(array)
        return read_array(archive, array)

    with _watching(name):
        if version not in range(1, _VERSION + 1):
            raise ValueError(f"its version is {version!r}")
        result = _decode(header["content"], fetch)
        if not isinstance(getattr(result, "path", result), Path):
            raise ValueError("its header describes no result")
    return result


def _header(archive: zipfile.ZipFile) -> dict:
    """Empty if it is not one of ours."""
    try:
        header = json.loads(read_array(archive, _HEADER).tobytes())
    except ValueError:
        return {}
    return header if isinstance(header, dict) else {}


@contextlib.contextmanager
def _watching(name: str) -> Iterator[None]:
    try:
        yield
    except UnknownKind as error:
        raise ValueError(f"{name} holds {error}, from a newer jaxpath; upgrade jaxpath.") from None
    except MemoryError as error:
        raise ValueError(f"{name} needs more memory than is free, or is damaged.") from error
    except Exception as error:  # on wrong bytes, the readers of zip, npy and JSON raise all kinds
        raise ValueError(f"{name} is cut off or damaged ({error}); save it again.") from error


@contextlib.contextmanager
def _writing(file: Any) -> Iterator[IO[bytes]]:
    if hasattr(file, "write"):
        yield file
        return
    target = pathlib.Path(os.path.realpath(file))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {os.fspath(file)!r} does not exist.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{os.fspath(file)!r} is not a regular file, so it will not be replaced.")
    draft = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(draft, "xb") as stream:
            if target.exists():
                os.chmod(draft, target.stat().st_mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _encode(value: Any, place: str, arrays: dict[str, Any]) -> Any:
    """JSON for a value. Its arrays go to `arrays`, named by their place."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.dtype.kind not in "biufSUMm":
            raise TypeError(f"{place} holds {value.dtype}, which cannot be saved without pickle.")
        arrays[place] = np.asarray(value)
        return {"array": place}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) in (tuple, list):
        return [_encode(part, f"{place}.{i}", arrays) for i, part in enumerate(value)]
    kind, fields = to_record(value)
    stem = place + "." if place else ""
    return {"kind": kind} | {
        name: _encode(part, stem + name, arrays) for name, part in fields.items()
    }


def _decode(node: Any, fetch: Callable[[str], np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(part, fetch) for part in node)
    if not isinstance(node, dict):
        return node
    if "kind" not in node:
        return fetch(node["array"])[()] if "array" in node else float(node["float"])
    fields = {name: _decode(part, fetch) for name, part in node.items() if name != "kind"}
    check_record(node["kind"], fields)
    return from_record(node["kind"], fields)


def _with_loss(path: Path, loss: Any) -> Path:
    if loss is None:
        return path
    if not (path._loss is None or isinstance(path._loss, AbsentLoss)):
        raise ValueError(f"The file has its own loss, {type(path._loss).__name__}; leave out loss.")
    if isinstance(loss, Loss):
        return dataclasses.replace(path, _loss=loss)
    if path._loss is None and callable(loss):
        return path  # the response of a plain function is its linear predictor
    raise TypeError(f"loss must be the Loss that the path was fitted with, not {loss!r}.")


def _with_structure(path: Path, like: Any) -> Path:
    if like is None:
        return path
    for is_parameter in (eqx.is_inexact_array, eqx.is_inexact_array_like):
        leaves, structure = jax.tree.flatten(eqx.filter(like, is_parameter))
        if (shapes := tuple(map(np.shape, leaves))) == path._layout.shapes:
            return dataclasses.replace(path, _layout=Layout(structure, shapes))
    raise ValueError(f"like must hold arrays of shapes {path._layout.shapes}, but has {shapes}.")
