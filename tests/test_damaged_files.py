"""A damaged file gives the result that was saved, or a ValueError."""

import io
import json
import pathlib
import pickle
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

import jaxpath as jp
from jaxpath._runtime import memory

FILES = pathlib.Path(__file__).parent / "release" / "0.1.0" / "files"
ODD_VALUES = [None, True, -1, 0, 10**15, 10**400, 0.5, "", [], [[]], {}, {"float": "nan"}]


def arrays_of(name):
    with np.load(FILES / f"{name}.npz") as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def packed(header, arrays, write=np.savez):
    write(stream := io.BytesIO(), header=np.frombuffer(json.dumps(header).encode(), "u1"), **arrays)
    return stream.getvalue()


def zipped(members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def load(content):
    return jp.load(io.BytesIO(content))


def long_path():
    """Its arrays outlast zipfile's first read, which would compare the checksum by chance."""
    header, arrays = arrays_of("gamma")
    longer = {
        name: np.repeat(a, 400, axis=0) if a.ndim and name != "support" else a
        for name, a in arrays.items()
    }
    return header, longer


def damaged_copies(whole, rng):
    starts = [i for i in range(len(whole)) if whole.startswith((b"PK", b"\x93NUMPY"), i)]
    for _ in range(400):
        near_a_header = min(rng.choice(starts) + rng.integers(80), len(whole) - 1)
        at, copy = (
            near_a_header if rng.random() < 0.8 else rng.integers(len(whole)),
            bytearray(whole),
        )
        match rng.integers(8):
            case 0:
                del copy[at:]
            case 1:
                del copy[at : at + rng.integers(1, 9)]
            case 2:
                copy[at : at + 4] = rng.choice([b"\xff" * 4, rng.bytes(4), rng.bytes(9)])
            case _:
                copy[at] ^= 1 << rng.integers(8)
        yield copy


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_damaged_bytes_never_give_another_result(write, tmp_path):
    whole, file, refused = packed(*long_path(), write), tmp_path / "path", 0
    saved = pickle.dumps(load(whole))
    for content in damaged_copies(whole, np.random.default_rng(0)):
        file.write_bytes(content)  # a real file fails to seek in ways that BytesIO does not
        try:
            loaded = jp.load(file)
        except ValueError:
            refused += 1
        else:
            assert pickle.dumps(loaded) == saved
    assert refused > 200


def places(node):
    for key, part in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(part, dict | list):
            yield from places(part)


@pytest.mark.parametrize("name", ["cv_frame", "cv_operators", "cv_penalties", "matrix", "tree"])
def test_a_wrong_header_raises_nothing_but_value_errors(name):
    rng, (header, arrays), refused = np.random.default_rng(1), arrays_of(name), 0
    spots = list(places(header))
    for spot in rng.integers(len(spots), size=60):
        node, key = spots[spot]
        right, node[key] = node[key], ODD_VALUES[rng.integers(len(ODD_VALUES))]
        try:
            load(packed(header, arrays))
        except ValueError:
            refused += 1
        node[key] = right
    assert refused > 30


@pytest.mark.parametrize(
    ("name", "array", "change"),
    [
        ("gamma", "support", lambda a: a - 1),
        ("gamma", "support", lambda a: a + 4),
        ("gamma", "support", lambda a: a * 1.0),
        ("gamma", "values", lambda a: a[:, 1:]),
        ("gamma", "gap", lambda a: a[:, None]),
        ("gamma", "df", lambda a: a.astype(str)),
        ("matrix", "left", lambda a: a[:, 1:]),
        ("cv_frame", "index_min", lambda a: a + 3),
        ("cv_frame", "se", lambda a: a[1:]),
    ],
)
def test_arrays_must_fit_together(name, array, change):
    header, arrays = arrays_of(name)
    with pytest.raises(ValueError, match=f"damaged.*{array}"):
        load(packed(header, arrays | {array: change(arrays[array])}))


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("width", 99, "width"),
        ("feature_names", ["dose"], "feature_names"),
        ("kkt", {"array": "path.gap"}, "used twice"),
    ],
)
def test_fields_must_fit_together(field, value, cause):
    header, arrays = arrays_of("cv_frame")
    header["content"]["path"][field] = value
    with pytest.raises(ValueError, match=cause):
        load(packed(header, arrays))


def with_a_huge_shape():
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**8,)}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), claim)
    return zipped(members_of(packed(*arrays_of("gamma"))) | {"gap.npy": stream.getvalue()})


def with_a_huge_member():
    content = bytearray(zipped(members_of(packed(*arrays_of("gamma"))), zipfile.ZIP_DEFLATED))
    struct.pack_into("<I", content, content.rindex(b"PK\1\2") + 24, 10**9)
    return content


def with_a_huge_operator():
    header, arrays = arrays_of("cv_operators")
    header["content"]["candidates"][-1]["penalty"]["D"]["matrix"]["shape"] = [10**13, 4]
    return packed(header, arrays)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (with_a_huge_shape, "gap does not have the bytes"),
        (with_a_huge_member, "would unpack to 1,000,"),
        (with_a_huge_operator, "would need at least 80.0 TB"),
        (lambda: zipped(members_of(packed(*arrays_of("gamma"))), zipfile.ZIP_BZIP2), "method"),
    ],
)
def test_sizes_are_checked_before_anything_is_allocated(build, cause):
    content = build()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            load(content)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_file_must_fit_in_memory(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 1000)
    with pytest.raises(ValueError, match=r"gamma.npz' would need at least .* kB"):
        jp.load(FILES / "gamma.npz")


def test_a_stream_is_read_from_where_it_stands():
    first, second = jp.load(FILES / "gamma.npz"), jp.load(FILES / "huber.npz")
    first.save(stream := io.BytesIO())
    between = stream.tell()
    second.save(stream)
    stream.seek(between)
    np.testing.assert_array_equal(jp.load(stream).coef, second.coef)
    stream.seek(0)
    with pytest.raises(ValueError, match="more than one result"):
        jp.load(stream)
