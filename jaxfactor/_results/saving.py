"""Fits in files. The format is described in docs/files.md."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfactor._batches.estimates import Estimates, restored
from jaxfactor._batches.filters import Filter
from jaxfactor._core.devices import numerics
from jaxfactor._core.model import as_specification
from jaxfactor._core.specification import AbstractModel
from jaxfactor._data.labels import Labels
from jaxfactor._distributions import Distribution, as_distribution
from jaxfactor._likelihood.declaring import declared, sample_width
from jaxfactor._likelihood.functions import Dist
from jaxfactor._likelihood.likelihood import Likelihood
from jaxfactor._likelihood.samples import Sample
from jaxfactor._results import builtin_codec, consistency
from jaxfactor._results.files import Damaged, read_arrays, write_arrays
from jaxfactor._results.index_codec import decode_index, decode_label, encode_index, encode_label
from jaxfactor._search.solutions import Solutions

KIND = "jaxfactor fit"
VERSION = 2
_ARRAY_NAMES = ["inert" if name == "unidentified" else name for name in Solutions._fields]
_WITNESSES = 3  # samples at which a declared model's likelihood is recorded
# pandas raises a RuntimeError on a date that is too far out for its time zone.
_MALFORMED = LookupError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError


class Contents(NamedTuple):
    """`batch` labels the samples, and is None for one fit."""

    estimates: Estimates
    labels: Sequence[Labels]
    statuses: list[str]
    batch: pd.Index | None
    names: list[str]


def _described(value: Any) -> Any:
    try:
        return builtin_codec.describe(value)
    except builtin_codec.Declared:
        return None


def _shapes(likelihood: Likelihood) -> list[list[str | list[int]]]:
    return [[name, list(param.shape)] for name, param in likelihood.layout.items()]


def _witness(likelihood: Likelihood, theta: np.ndarray, samples: list[Sample]) -> np.ndarray:
    """The log-likelihood at the estimates, and nearby, where no parameter is at zero."""
    moved = theta + 1e-3 * (likelihood.layout.vector("upper") > theta) * (theta == 0)
    own = Filter(likelihood, np.vstack([theta, moved]), samples * 2, True)
    return own.compute(Likelihood.total)


def _each_label(labels: Any, convert: Any) -> Any:
    return None if labels is None else [convert(label) for label in labels]


def _encode_labels(labels: Sequence[Labels], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Samples that share their dates share them in the file too."""
    indexes: list[Any] = []
    places: dict[int, int] = {}
    stored = []
    listed = [np.zeros(0, np.int64)]
    for own in labels:
        if own.dates is not None and id(own.dates) not in places:
            places[id(own.dates)] = len(indexes)
            indexes.append(encode_index(own.dates, f"dates{len(indexes)}", arrays))
        rows = own.positions
        if not isinstance(rows, range):
            listed.append(rows)
        stored.append(
            {
                "dates": places.get(id(own.dates)),
                "columns": _each_label(own.columns, encode_label),
                "rows": [rows.start, rows.stop] if isinstance(rows, range) else len(rows),
                "n_given": own.n_given,
                "doubt": own.warning,
                "regressors": _each_label(own.regressors, encode_label),
            }
        )
    arrays["rows"] = np.concatenate(listed)
    return {"dates": indexes, "labels": stored}


def _decode_labels(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[Labels]:
    dates = [decode_index(own, f"dates{i}", arrays) for i, own in enumerate(header["dates"])]
    found = []
    listed = arrays["rows"]
    for own, length in zip(header["labels"], arrays["lengths"], strict=True):
        if isinstance(rows := own["rows"], int):
            rows, listed = listed[:rows], listed[rows:]
        rows = rows if length else [0]  # no row of a sample that was refused is fitted
        found.append(
            Labels(
                None if own["dates"] is None else dates[own["dates"]],
                _each_label(own["columns"], decode_label),
                slice(*rows) if isinstance(rows, list) else rows,
                own["n_given"],
                own["doubt"],
                _each_label(own["regressors"], decode_label),
            )
        )
    return found


def write(path: str | os.PathLike[str], contents: Contents, n_regressors: int) -> None:
    estimates, labels, statuses, index, names = contents
    likelihood = estimates.likelihood
    spec = estimates.specification
    pairs = zip(_ARRAY_NAMES, estimates.solution, strict=True)
    arrays = {name: array for name, array in pairs if array is not None}
    arrays |= {"fixed": estimates.fixed, "lengths": estimates.lengths}
    samples = [sample for sample in estimates.samples if sample is not None]
    for name, parts in zip("yx", zip(*samples, strict=True), strict=False):
        if parts[0] is not None:
            arrays[name] = np.concatenate(parts)
    header = {
        "model": _described(spec),
        "dist": _described(likelihood.dist),
        "title": f"{spec.title()}, {likelihood.dist._title} innovations",
        "n_series": likelihood.n_series,
        "regressors": _each_label(builtin_codec.regressor_names(spec, n_regressors), encode_label),
        "shapes": _shapes(likelihood),
        "names": names,
        "method": estimates.method,
        "bandwidth": estimates.bandwidth,
        "gaps": likelihood.gaps,
        "statuses": statuses,
        "index": None if index is None else encode_index(index, "index", arrays),
        **_encode_labels(labels, arrays),
    }
    if header["model"] is None or header["dist"] is None:
        rows = arrays["witnessed"] = estimates.filter.present[:_WITNESSES]
        own = [estimates.samples[i] for i in rows]
        arrays["witness"] = _witness(likelihood, estimates.solution.theta[rows], own)
    write_arrays(Path(path), KIND, VERSION, header, arrays)


class _Mismatch(ValueError):
    pass


def _chosen(what: str, header: dict[str, Any], given: Any) -> Any:
    stored = header[what]
    if stored is None and given is None:
        raise _Mismatch(f"its {what} is user-declared, and no file holds code; pass it as {what}=")
    if stored is None:
        return given
    own = builtin_codec.build(stored)
    if given is not None and _described(given) != _described(own):
        other = given._title if what == "dist" else given.title()
        raise _Mismatch(
            f"it is a fit of {header['title']}, and the {what} given ({other}) is another, or has "
            f"other options; leave {what}= out"
        )
    return own


def _contents(
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    model: AbstractModel | None,
    dist: Distribution | None,
) -> Contents:
    consistency.check_parts(header, arrays)
    dist = _chosen("dist", header, dist)
    n = header["n_series"]
    regressors = _each_label(header["regressors"], decode_label)
    spec = _chosen("model", header, model).with_regressors(len(regressors) or None, regressors)
    spec = spec.with_distribution(dist._public)
    gaps = header.get("gaps", 0)  # version 1 has none
    width = sample_width(spec, n, len(regressors), gaps)
    with numerics():
        likelihood = declared(spec, dist, n, width, gaps=gaps)
    if (shapes := _shapes(likelihood)) != header["shapes"]:
        theirs, ours = ({k: tuple(v) for k, v in own} for own in (header["shapes"], shapes))
        raise _Mismatch(f"its parameters are {theirs}, but the model given has {ours}")
    ends = np.cumsum(arrays["lengths"]).tolist()
    x = arrays.get("x")
    samples = [
        Sample(arrays["y"][a:b], None if x is None else x[a:b]) if b > a else None
        for a, b in zip([0, *ends], ends, strict=False)
    ]
    solution = Solutions._make(map(arrays.get, _ARRAY_NAMES))
    labels = _decode_labels(header, arrays)
    statuses = header["statuses"]
    index = None if header["index"] is None else decode_index(header["index"], "index", arrays)
    consistency.check_labels(labels, arrays["lengths"], index, n)
    if solution.theta.shape[1] != likelihood.layout.size:
        raise ValueError("its estimates differ in number from its parameters")
    if "y" in arrays and (None if x is None else x.shape[1]) != width:
        raise ValueError("its regressors differ from its model's")
    if "witness" in arrays:
        _check_witness(likelihood, solution, samples, arrays)
    how = arrays["fixed"], solution, index is None, header["method"], header["bandwidth"]
    estimates = restored(spec, dist, n, samples, *how, gaps=gaps)
    if estimates.likelihood.n_constraints != solution.binding.shape[1]:
        raise _Mismatch("the model given has another number of constraints than the one fitted")
    return Contents(estimates, labels, statuses, index, header["names"])


def _check_witness(
    likelihood: Likelihood,
    solution: Solutions,
    samples: Sequence[Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    rows = arrays["witnessed"]
    stored = arrays["witness"]
    try:
        found = _witness(likelihood, solution.theta[rows], [samples[i] for i in rows])
    except ValueError as error:
        raise _Mismatch(f"the model given does not suit its data: {error}") from None
    same = np.isclose(found, stored, rtol=1e-10, atol=1e-8, equal_nan=True)
    for i in np.flatnonzero(~same):
        raise _Mismatch(
            "the model or distribution given is not the one fitted: the log-likelihood "
            f"{'at' if i < len(rows) else 'near'} the estimates is {found[i]:.10g}, and it was "
            f"{stored[i]:.10g}"
        )


def read(path: str | os.PathLike[str], model: AbstractModel | None, dist: Dist) -> Contents:
    model = None if model is None else as_specification(model)
    dist = None if dist is None else as_distribution(dist)
    header, arrays = read_arrays(Path(path), KIND, VERSION)
    try:
        return _contents(header, arrays, model, dist)
    except _Mismatch as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except _MALFORMED as error:
        cause = error if type(error) is ValueError else repr(error)
        raise Damaged(f"{path} is damaged, or from a newer jaxfactor: {cause}") from None
