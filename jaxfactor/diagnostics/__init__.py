"""Specification tests. Each takes a fit or a batch, and returns a `TestResult`."""

from jaxfactor.diagnostics._normality import normality
from jaxfactor.diagnostics._result import TestResult
from jaxfactor.diagnostics._score import score_test

__all__ = ["TestResult", "normality", "score_test"]
