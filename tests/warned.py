"""Counting warnings, in a way that another library's deprecation does not upset."""

from contextlib import contextmanager

import pytest


@contextmanager
def warned(category, match=None):
    """`pytest.warns`, whose list has only this category. The list is filled on leaving."""
    caught = []
    with pytest.warns(category, match=match) as record:
        yield caught
    caught.extend(warning for warning in record if issubclass(warning.category, category))
