"""Results in files: a .npz of plain arrays, with a JSON header that says what they are."""

import contextlib
import json
import os
import pathlib
import secrets
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import jax
import numpy as np

from jaxpath._files.archive import check_size, check_sums, read_array
from jaxpath._files.kinds import UnknownKind, from_record, to_record
from jaxpath._runtime.backend import is_traced

_FORMAT = "jaxpath"
_VERSION = 2  # every earlier one is read too
_HEADER = "header"


def save(result: Any, file: Any) -> None:
    """Write a result. A named file is replaced whole or not at all."""
    if is_traced(result):
        raise TypeError("A traced result cannot be saved; save it outside jit, vmap and grad.")
    arrays: dict[str, Any] = {}
    header = {"format": _FORMAT, "version": _VERSION, "content": _encode(result, "", arrays)}
    arrays[_HEADER] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with _writing(file) as stream:
        np.savez(stream, **arrays)


def read(file: Any, kinds: tuple[type, ...]) -> Any:
    """What a file name or a binary file holds, which must be of one of these kinds."""
    name = repr(os.fspath(file)) if isinstance(file, str | os.PathLike) else "The file"
    with (
        contextlib.nullcontext(file)
        if hasattr(file, "read")
        else open(os.fspath(file), "rb") as stream
    ):
        return _read(stream, name, kinds)


def _read(stream: IO[bytes], name: str, kinds: tuple[type, ...]) -> Any:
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
        if not isinstance(result, kinds):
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
    return from_record(node["kind"], fields)
