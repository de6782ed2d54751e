"""What `monte_carlo` returns."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, final

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfactor._data.options import probability
from jaxfactor._studies import statistics
from jaxfactor._studies.columns import CONVERGED, ON_BOUND, PVALUE, SE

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
        self.results, self.failed, self.seed = results, failed, seed

    def __repr__(self) -> str:
        reps, columns = self.results.shape
        return f"<Study: {reps} replications of {columns} columns, {self.failed.sum()} failed>"

    def _column(self, name: str) -> np.ndarray:
        if name not in self.results:
            raise ValueError(self._unknown(name))
        return self.results[name].to_numpy(dtype=float)

    def _unknown(self, name: object) -> str:
        close = difflib.get_close_matches(str(name), list(self.results), n=3, cutoff=0.3)
        return f"the study has no column {name!r}" + f"; the nearest are {close}" * bool(close)

    def _usable(self, name: str) -> np.ndarray:
        usable = np.isfinite(self._column(name))
        for flag in self.results:
            if flag.endswith(CONVERGED) and name.startswith(flag.removesuffix(CONVERGED) + "."):
                usable &= self._column(flag) > 0
        return usable

    def _truths(self, truth: Mapping[str, ArrayLike] | pd.Series | None) -> dict[str, float]:
        numeric = [name for name, dtype in self.results.dtypes.items() if dtype.kind in "biuf"]
        if truth is None:
            skipped = SE, ON_BOUND, CONVERGED
            return {name: np.nan for name in numeric if not name.endswith(skipped)}
        found: dict[str, float] = {}
        for key, value in truth.items():
            array = np.asarray(value, dtype=float)
            entries = {
                f"{key}[{','.join(str(i + 1) for i in place)}]" if place else key: array[place]
                for place in np.ndindex(array.shape)
            }
            if array.size == 1:
                entries |= dict.fromkeys((key, f"{key}[1]", f"{key}[1,1]"), array.item())
            found |= {
                name: float(entries[stem])
                for name in numeric
                for stem in (name, name.rpartition(".")[2])
                if stem in entries
            }
        if not found:
            raise ValueError(
                f"truth names no column: {self._unknown(next(iter(truth.keys()), None))}"
            )
        return {name: found[name] for name in numeric if name in found}

    def summary(
        self, truth: Mapping[str, ArrayLike] | pd.Series | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The sampling distribution of each estimate, a row a column of `results`.

        Args:
            truth: true values, by column or by parameter, such as the `theta` that was simulated.
                Only the columns that it names are summarised. Without it there is no bias, RMSE or
                coverage.
            level: that of the Wald intervals. Their coverage needs a column `<name>.se`, and the
                share on the boundary one `<name>.on_bound`, as a `FitBatch` gives.

        Examples:
            >>> study.summary(theta).loc["fit.beta[1]", ["median", "coverage"]].round(2).tolist()
            [0.84, 0.91]
        """
        level, rows = probability("level", level), {}
        for name, true in self._truths(truth).items():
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
            if name + SE in self.results and np.isfinite(true):
                se = self._column(name + SE)[usable]
                figures["coverage"] = statistics.coverage(values - true, se, level)
            if name + ON_BOUND in self.results:
                figures["on_bound"] = statistics.share(self._column(name + ON_BOUND)[usable])
            rows[name] = _row(usable, figures)
            if "coverage" in figures:
                rows[name]["without_se"] = int((~np.isfinite(se)).sum())
        return pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all")

    def _pvalues(self, columns: Names) -> dict[str, np.ndarray]:
        if columns is None:
            columns = [name for name in self.results if name.endswith(PVALUE)]
            if not columns:
                raise ValueError(f"no column's name ends in {PVALUE!r}; name them with columns=")
        found = {}
        for name in [columns] if isinstance(columns, str) else columns:
            column = f"{name}.{PVALUE}" if f"{name}.{PVALUE}" in self.results else name
            values = self._column(column)[self._usable(column)]
            if ((values < 0) | (values > 1)).any():
                raise ValueError(f"{column!r} is not a p-value: it has values outside [0, 1]")
            found[column.removesuffix(f".{PVALUE}")] = values
        return found

    def _under(self, null: "Study", name: str) -> np.ndarray:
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
        level, rows = probability("level", level), {}
        for name, pvalues in self._pvalues(columns).items():
            figures = {"rate": statistics.share(pvalues <= level)}
            if null is not None:
                figures["adjusted"] = statistics.adjusted(pvalues, self._under(null, name), level)
            rows[name] = _row(np.arange(len(self.results)) < len(pvalues), figures)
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
        curves = {name: statistics.rejected(own, sizes) - sizes for name, own in pvalues.items()}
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
            name: statistics.power(own, self._under(null, name), sizes.to_numpy())
            for name, own in self._pvalues(columns).items()
        }
        return pd.DataFrame(curves, sizes)


def _sizes(up_to: float, name: str) -> pd.Index:
    largest = 1.0 if up_to == 1 else probability("up_to", up_to)
    return pd.Index((largest * np.arange(1, 301) / 300).round(12), name=name)


def _row(usable: np.ndarray, figures: dict[str, statistics.Estimate]) -> dict[str, Any]:
    row: dict[str, Any] = {"n": int(usable.sum()), "missing": int((~usable).sum())}
    for name, (value, error) in figures.items():
        row |= {name: value, f"{name}_mcse": error}
    return row
