"""Bringing the parts of a fit that was saved in an earlier version of the format up to date."""

from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

# The methods whose files held the likelihood's own information. The others' held a matrix of their
# own in its place, and a covariance. Both are worked out again from the samples.
_WITH_INFORMATION = "ml", "iterated", "one-step"


def _from_version_1(header: Header, arrays: Arrays) -> None:
    header["gaps"] = 0


def _from_version_2(header: Header, arrays: Arrays) -> None:
    header |= {"max_iter": 200, "restarts": 0, "dtype": "float64"}
    arrays["unidentified"] = arrays.pop("inert")
    arrays.setdefault("caveat", np.zeros_like(arrays["status"]))
    arrays.pop("covariance", None)

    information = arrays.pop("information")
    _, n_rows, p = information.shape
    if header["method"] in _WITH_INFORMATION:
        if n_rows == p:
            arrays["information"] = information
        else:
            arrays["information_diagonal"] = information.squeeze(axis=1)

    if header["gaps"] and "x" in arrays:  # the mask followed the regressors' columns
        x, arrays["seen"] = np.hsplit(arrays.pop("x"), [-header["n_series"]])
        if x.size:
            arrays["x"] = x


_STEPS = {1: _from_version_1, 2: _from_version_2}


def migrate(header: Header, arrays: Arrays) -> None:
    """Change the header and the arrays in place, one version after another."""
    for version, step in _STEPS.items():
        if header["version"] <= version:
            step(header, arrays)
