"""The data sets of a batch: what they share, and what each has of its own."""

import collections
from collections.abc import Sized
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxpath._design.dense import Dense
from jaxpath._fit.fit_path import default_options, read_call
from jaxpath._fit.launch import Call, is_offset
from jaxpath._input.arrays import as_array, as_numbers, is_sparse
from jaxpath._input.frames import check_indexes, is_frame
from jaxpath._input.keywords import refuse_unknown
from jaxpath._input.missing import filled
from jaxpath._input.schema import Rows, row_index
from jaxpath._losses.base import Loss
from jaxpath._losses.cox import EVENT_PARTS, read_events
from jaxpath._losses.labels import warn_of_labels
from jaxpath._losses.names import as_loss
from jaxpath._runtime.backend import Array, is_traced, namespace
from jaxpath._runtime.devices import read_device

_NUMBERS = ("weights", "offset", "lambdas")


class Batch(NamedTuple):
    call: Call  # what is shared; the rest is replaced by `member`
    own: dict[str, Array]  # with a leading axis: some of X, y, weights, offset and lambdas
    classes: Array | None = None  # if y has been encoded for all members at once
    strangers: frozenset[int] = frozenset()  # members with a label outside `classes`

    @property
    def size(self) -> int:
        return len(next(iter(self.own.values())))

    def rows(self, index: Any) -> dict[str, Array]:
        return {name: take_members(values, index) for name, values in self.own.items()}


def take_members(values: Array, index: Any) -> Array:
    """`values[index]`, even if the type of `values` says that its members are sharded."""
    if isinstance(values, jax.Array):
        sharding = getattr(values, "sharding", None) or jax.typeof(values).sharding
        if any(jax.typeof(values).sharding.spec):
            everywhere = sharding.update(spec=PartitionSpec())
            return values.at[jnp.reshape(index, 1)].get(out_sharding=everywhere)[0]
    return values[index]


def member(call: Call, own: dict[str, Array]) -> Call:
    own = {name: Dense(value) if name == "X" else value for name, value in own.items()}
    settings = call.settings._replace(lambdas=own.pop("lambdas", call.settings.lambdas))
    return call._replace(data=call.data._replace(**own), settings=settings, throw=False)


def read_batch(X: Any, y: Any, options: dict[str, Any]) -> Batch:
    refuse_unknown(options, default_options())
    loss = as_loss((default_options() | options)["loss"])
    given = {name: options.get(name) for name in _NUMBERS}
    _check_indexes(loss, X=X, y=y, weights=given["weights"], offset=given["offset"])
    given = _padded({"X": X, "y": _paired(loss, y) if loss.takes_events else y, **given})
    own = {}
    for name, value in given.items():
        value = as_array(value, name) if isinstance(value, list | tuple) else value
        if _rank(value) > (2 if name == "X" or (name == "y" and loss.takes_events) else 1):
            own[name] = (as_array if name == "y" and loss.takes_labels else as_numbers)(value, name)
    _check_sizes(own)
    shared = {name: None if name in own else value for name, value in given.items()}
    shared["X"] = take_members(own["X"], 0) if "X" in own else given["X"]
    call = read_call(**{**options, **shared})
    target = read_device(options.get("device"), X)
    call = call._replace(has_offset=is_offset(given["offset"]), target=target)
    call = member(call, {k: as_numbers(shared[k], k) for k in _NUMBERS if shared[k] is not None})
    if "y" in own and own["y"].ndim == 2 and loss.takes_labels and not is_traced(own["y"]):
        return _with_common_classes(Batch(call, own), loss)
    return Batch(call, own)


def _check_indexes(loss: Loss, X: Any, **given: Any) -> None:
    """Within each member; the members need not have the same rows as each other."""
    if isinstance(y := given["y"], tuple) and len(y) in EVENT_PARTS and loss.takes_events:
        given = {**dict(zip(EVENT_PARTS[len(y)], y, strict=True)), **given, "y": None}
    shared = {"X": X} | loss.without_index()[1]
    lists, rows = {}, row_index(X)
    for name, value in given.items():
        if isinstance(value, list | tuple) and value and isinstance(value[0], Sized):
            lists[name] = value
        elif not is_frame(value) or (name == "y" and loss.takes_events):
            shared[name] = value
        elif rows is not None and set(value.columns) == set(rows) and row_index(value) is not None:
            shared[f"{name}.T"] = Rows(value.columns)  # its own rows are the members
    check_indexes(**shared)
    for parts in zip(*lists.values(), strict=False):
        check_indexes(**shared, **dict(zip(lists, parts, strict=True)))


def _rank(value: Any) -> int:
    return len(getattr(value, "shape", ()))


def _check_sizes(own: dict[str, Array]) -> None:
    sizes = {name: len(values) for name, values in own.items()}
    if not sizes:
        raise ValueError(
            "fit_batch needs a leading axis of members on X, y, weights, offset or lambdas; for "
            "one data set, use fit_path."
        )
    if len(set(sizes.values())) > 1 or 0 in sizes.values():
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"The leading axis must count the members, at least one, but {found}.")


def _paired(loss: Loss, y: Any) -> Any:
    """Times and events along a last axis, from a tuple of both or a list of members."""
    if isinstance(y, list):
        return [loss.gather_y(part) for part in y]
    if not (isinstance(y, tuple) and len(y) in EVENT_PARTS):
        return y
    if isinstance(y[0], list) and y[0] and np.ndim(y[0][0]):
        return _paired(loss, list(zip(*y, strict=True)))
    return read_events(y)


def _padded(given: dict[str, Any]) -> dict[str, Any]:
    """Lists of members as arrays, in which short ones repeat their first row with zero weight."""
    lists = {}
    for name in ("X", "y", "weights", "offset"):
        parts = given[name]
        if isinstance(parts, list | tuple) and parts and np.ndim(parts[0]) > (name == "X"):
            if name == "X" and any(is_sparse(part) or hasattr(part, "columns") for part in parts):
                raise TypeError("A sparse X or a frame must be shared; members' own are arrays.")
            lists[name] = [as_array(part, name) for part in parts]
    lengths = {name: [len(part) for part in parts] for name, parts in lists.items()}
    if all(len(set(each)) == 1 for each in lengths.values()):
        return {**given, **{name: _stack(parts, name) for name, parts in lists.items()}}
    counts = next(each for each in lengths.values() if len(set(each)) > 1)
    for name in ("X", "y", "weights", "offset"):
        if lengths.get(name) != counts and (name in lists or np.ndim(given[name]) > 0):
            raise ValueError(
                f"The members differ in length, so {name} must be a list with as many rows for "
                "each of them as the other lists have."
            )
    if 0 in counts:
        raise ValueError(f"Member {counts.index(0)} has no rows.")
    places = np.arange(max(counts))
    real = places < np.array(counts)[:, None]
    for name, parts in lists.items():
        given[name] = _stack([a[places * r] for a, r in zip(parts, real, strict=True)], name)
    weights = as_numbers(1.0 if given["weights"] is None else given["weights"], "weights")
    return {**given, "weights": weights * real}


def _stack(parts: list[Array], name: str) -> Array:
    for index, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"The rows of {name} must be alike in all members, but have shape "
                f"{parts[0].shape[1:]} in member 0 and {part.shape[1:]} in member {index}."
            )
    return namespace(*parts).stack(parts)


def _excused(labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a real label for each that is missing in a row of weight zero."""
    return np.where(weights == 0, filled(labels), labels)


def _with_common_classes(batch: Batch, loss: Loss) -> Batch:
    """The classes are the commonest set of labels, so that a stray one spoils one member only."""
    given = batch.own["y"]
    if isinstance(given, jax.Array) and not given.is_fully_addressable:
        return batch
    y = np.asarray(given)
    weights: Array = batch.own.get("weights", batch.call.data.weights)
    if np.shape(weights) in (y.shape, y.shape[1:]) and not is_traced(weights):
        y = np.stack(list(map(_excused, y, np.broadcast_to(weights, y.shape))))
    if y.dtype.kind == "O":
        y = np.array(y.tolist())
        y = y.astype(str) if y.dtype.kind == "O" else y
    sets = [tuple(np.unique(row).tolist()) for row in y]
    usable = [labels for labels in sets if len(labels) > 1 and labels[-1] == labels[-1]]
    if not usable:
        return batch
    typical = y[sets.index(collections.Counter(usable).most_common(1)[0][0])]
    warn_of_labels(typical)
    coded, classes = loss.encode_y(typical)
    if np.array_equal(coded, typical):  # zeros and ones, or proportions
        known, coded = ~((y < 0) | (y > 1)), y if given.dtype.kind == "O" else given
    else:
        labels, first = np.unique(typical, return_index=True)
        place = np.minimum(np.searchsorted(labels, y), len(labels) - 1)
        known, coded = labels[place] == y, 1.0 * coded[first][place]
        coded[~known] = np.nan
        if isinstance(given, jax.Array):
            coded = jax.device_put(coded, given.sharding)
    strangers = frozenset(np.flatnonzero(~known.all(axis=1)).tolist())
    return Batch(batch.call, {**batch.own, "y": coded}, classes, strangers)
