"""What `monte_carlo` returns."""

import difflib
from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np
import pandas as pd

from jaxfactor._core.argument_checks import probability
from jaxfactor._data.warnings import DataWarning, warn
from jaxfactor._studies import statistics
from jaxfactor._studies.coverage import Intervals, Unavailable
from jaxfactor._studies.outcomes import CONVERGED, ON_BOUND, PVALUE, SE
from jaxfactor._studies.truths import Fits, Truth, true_values

Names = str | Sequence[str] | None


@final
class Study:
    """`results` has a row a replication. `failed` marks those in which any fit did not converge.

    A summary leaves out values that are not finite, and the estimates of a `FitBatch` that did not
    converge. It counts them as `missing`. Each figure's Monte Carlo error is in a column `*_mcse`.

    Examples:
        >>> study.results.shape[0], int(study.failed.sum())
        (100, 0)
        >>> study.summary(theta)["median"].round(2).tolist()
        [0.05, 0.06, 0.1, 0.84]
    """

    def __init__(self, results: pd.DataFrame, failed: pd.Series, seed: int) -> None:
        self.results = results
        self.failed = failed
        self.seed = seed
        self._fits = Fits({}, [])
        self._intervals: Intervals = {}
        self._intervals_at: Callable[[float], Intervals] | None = None  # it runs the study again

    def __repr__(self) -> str:
        reps, columns = self.results.shape
        return f"<Study: {reps} replications of {columns} columns, {self.failed.sum()} failed>"

    def _column(self, name: str) -> np.ndarray:
        if name not in self.results:
            raise ValueError(self._no_such_column(name))
        return self.results[name].to_numpy(dtype=float)

    def _no_such_column(self, name: object) -> str:
        close = difflib.get_close_matches(str(name), list(self.results), n=3, cutoff=0.3)
        hint = f"; the nearest are {close}" if close else ""
        return f"the study has no column {name!r}{hint}"

    def _usable(self, name: str) -> np.ndarray:
        """The rows in which this column is finite, and its fit, if any, has converged."""
        usable = np.isfinite(self._column(name))
        for flag in self.results:
            if flag.endswith(CONVERGED) and name.startswith(flag.removesuffix(CONVERGED) + "."):
                usable &= self._column(flag) > 0
        return usable

    def _truths(self, truth: Truth | None) -> dict[str, float]:
        if truth is None:
            numeric = self.results.select_dtypes(["number", "bool"])
            return {
                name: np.nan for name in numeric if not name.endswith((SE, ON_BOUND, CONVERGED))
            }
        values = true_values(truth, self.results, self._fits)
        if not values:
            first_name = next(iter(truth.keys()), None)
            raise ValueError(f"truth names no column: {self._no_such_column(first_name)}")
        return values

    def _limits(self, names: list[str], level: float) -> dict[str, np.ndarray]:
        """A fit's own intervals, and Wald's for any other column that has standard errors."""
        returned = self._fits.returned.items()
        of_fits = {f"{prefix}.{name}" for prefix, fitted in returned for name in fitted.names}
        lacking = [
            name for name in names if name in of_fits and (name, level) not in self._intervals
        ]
        if lacking and self._intervals_at is not None:
            try:
                self._intervals |= self._intervals_at(level)
                if any((name, level) not in self._intervals for name in lacking):
                    raise Unavailable("some of its estimates do not form one batch of fits")
            except Unavailable as reason:
                warn(
                    f"the study's coverage is that of Wald's intervals where it lacks those of "
                    f"conf_int, since {reason}",
                    DataWarning,
                )
        limits = {}
        for name in names:
            if (name, level) in self._intervals:
                limits[name] = self._intervals[name, level][self.results.index]
            elif name + SE in self.results:
                values = self._column(name)
                limits[name] = statistics.wald_limits(values, self._column(name + SE), level)
        return limits

    def summary(self, truth: Truth | None = None, level: float | None = 0.95) -> pd.DataFrame:
        """The sampling distribution of each estimate, a row a column of `results`.

        Args:
            truth: true values, by column or by parameter, such as the `theta` that was simulated.
                Only the columns that it names are summarised. Without it there is no bias, RMSE or
                coverage. Parameters are normalised as the estimates are, as by the order of regimes
                or the sign of a factor, and the column `truth` shows the result.
            level: that of the intervals whose coverage is shown, or None for no coverage. Those of
                a fit are its `conf_int`; unless the study kept them, by `levels`, its replications
                run again to give them. Any other column has Wald's, if there is a `<name>.se`.

        Examples:
            >>> study.summary(theta).loc["fit.beta[1]", ["median", "truth"]].round(2).tolist()
            [0.84, 0.85]
        """
        level = None if level is None else probability("level", level)
        truths = self._truths(truth)
        limits: dict[str, np.ndarray] = {}
        if truth is not None and level is not None:
            limits = self._limits(list(truths), level)
        rows = {}
        for name, true in truths.items():
            usable = self._usable(name)
            values = self._column(name)[usable]
            figures = {
                "mean": statistics.mean(values),
                "bias": statistics.mean(values - true),
                "sd": statistics.sd(values),
                "rmse": statistics.rmse(values - true),
                "median": statistics.quantiles(values, [0.5], [1]),
                "iqr": statistics.quantiles(values, [0.25, 0.75], [-1, 1]),
            }
            if name in limits:
                figures["coverage"] = statistics.coverage(limits[name][usable], true)
            if name + ON_BOUND in self.results:
                figures["on_bound"] = statistics.share(self._column(name + ON_BOUND)[usable])
            rows[name] = _row(len(values), len(self.results), figures)
            if name in limits:
                rows[name]["without_se"] = int(np.isnan(limits[name][usable]).any(axis=1).sum())
            rows[name]["truth"] = true
        return pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all")

    def _pvalues(self, columns: Names) -> dict[str, np.ndarray]:
        if columns is None:
            columns = [name for name in self.results if name.endswith(PVALUE)]
            if not columns:
                raise ValueError(f"no column's name ends in {PVALUE!r}; name them with columns=")
        by_test = {}
        names = [columns] if isinstance(columns, str) else columns
        for name in names:
            column = f"{name}.{PVALUE}" if f"{name}.{PVALUE}" in self.results else name
            values = self._column(column)[self._usable(column)]
            if ((values < 0) | (values > 1)).any():
                raise ValueError(f"{column!r} is not a p-value: it has values outside [0, 1]")
            by_test[column.removesuffix(f".{PVALUE}")] = values
        return by_test

    def _null_pvalues(self, null: "Study", name: str) -> np.ndarray:
        if not isinstance(null, Study):
            raise TypeError(f"null must be the study under the null, got {type(null).__name__}")
        return null._pvalues(name)[name]

    def rejections(
        self, level: float = 0.05, null: "Study | None" = None, *, columns: Names = None
    ) -> pd.DataFrame:
        """Each test's rejection `rate`, and its size-`adjusted` rate given a study of the `null`.

        `columns` names the p-values. By default they are those whose names end in `pvalue`.

        Args:
            level: the nominal size.
            null: a study in which the tests' null holds.
            columns: the names of the p-values. By default they are those that end in `pvalue`.

        Returns:
            A row a test.

        Examples:
            >>> study.rejections(0.05).columns.tolist()
            ['n', 'missing', 'rate', 'rate_mcse']
        """
        level = probability("level", level)
        rows = {}
        for name, pvalues in self._pvalues(columns).items():
            figures = {"rate": statistics.share(pvalues <= level)}
            if null is not None:
                under_null = self._null_pvalues(null, name)
                figures["adjusted"] = statistics.adjusted(pvalues, under_null, level)
            rows[name] = _row(len(pvalues), len(self.results), figures)
        return pd.DataFrame.from_dict(rows, orient="index")

    def discrepancy(self, columns: Names = None, *, up_to: float = 0.15) -> pd.DataFrame:
        """Actual less nominal size, by nominal size (Davidson and MacKinnon, 1998).

        The last column, `mcse`, is the Monte Carlo error of a test whose size is right.

        Args:
            columns: the names of the p-values. By default they are those that end in `pvalue`.
            up_to: the largest size shown.

        Returns:
            A row for each of 300 nominal sizes, and a column a test.

        Examples:
            >>> study.discrepancy().columns.tolist()
            ['normality', 'mcse']
        """
        sizes = _sizes(up_to, "nominal size")
        pvalues = self._pvalues(columns)
        curves = {
            name: statistics.rejected(values, sizes) - sizes for name, values in pvalues.items()
        }
        fewest = max(1, min(map(len, pvalues.values())))
        return pd.DataFrame(curves | {"mcse": np.sqrt(sizes * (1 - sizes) / fewest)}, sizes)

    def size_power(self, null: "Study", columns: Names = None, *, up_to: float = 1) -> pd.DataFrame:
        """Power by actual size, which comes from a study of the `null`.

        Args:
            null: a study in which the tests' null holds.
            columns: the names of the p-values. By default they are those that end in `pvalue`.
            up_to: the largest size shown.

        Returns:
            A row for each of 300 sizes, and a column a test.

        Examples:
            >>> study.size_power(null=study).shape
            (300, 1)
        """
        sizes = _sizes(up_to, "size")
        curves = {
            name: statistics.power(values, self._null_pvalues(null, name), sizes.to_numpy())
            for name, values in self._pvalues(columns).items()
        }
        return pd.DataFrame(curves, sizes)


def _sizes(up_to: float, name: str) -> pd.Index:
    largest = 1.0 if up_to == 1 else probability("up_to", up_to)
    return pd.Index((largest * np.arange(1, 301) / 300).round(12), name=name)


def _row(n_usable: int, reps: int, figures: dict[str, statistics.Figure]) -> dict[str, Any]:
    row: dict[str, Any] = {"n": n_usable, "missing": reps - n_usable}
    for name, (value, error) in figures.items():
        row |= {name: value, f"{name}_mcse": error}
    return row
