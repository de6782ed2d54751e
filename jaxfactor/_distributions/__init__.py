"""Distributions of the standardised innovations: zero mean and identity covariance."""

from typing import Any

from jaxfactor._distributions.base import Distribution
from jaxfactor._distributions.normal import Normal
from jaxfactor._distributions.student import StudentT

_BY_NAME: dict[str, Distribution] = {"normal": Normal(), "t": StudentT()}


def as_distribution(dist: Any) -> Distribution:
    if dist is None:
        return Normal()
    if isinstance(dist, Distribution):
        return dist
    if isinstance(dist, str):
        if dist.lower() not in _BY_NAME:
            raise ValueError(f"unknown dist {dist!r}; choose one of {list(_BY_NAME)}")
        return _BY_NAME[dist.lower()]
    raise TypeError(f"dist must be Normal(), StudentT() or one of {list(_BY_NAME)}, got {dist!r}")
