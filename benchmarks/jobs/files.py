"""The time and the memory of reading files, of long forecasts, and of refusing what is too large.

Each figure is from a new process, and times are the processor's.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import Targets

from jobs.garch import GARCH, TRUTH
from jobs.race import samples

_MEASURED = """
import pathlib, resource, sys, time, warnings
def status(field):
    return 1024 * int(pathlib.Path("/proc/self/status").read_text().partition(field)[2].split()[0])
resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32)) if {limited} else None
warnings.simplefilter("ignore")
{before}
pathlib.Path("/proc/self/clear_refs").write_text("5")
memory, start = status("VmRSS:"), time.process_time()
{work}
print(time.process_time() - start, status("VmHWM:"), status("VmHWM:") - memory)
"""
_COMMAND = "from jaxfactor._command.main import main"
_READER = "from jaxfactor import read_returns; from jaxfactor._reading import frames, tables, text"


class Cost(NamedTuple):
    seconds: float
    peak: float  # bytes
    added: float  # to what was held before the work


def _cost(before: str, work: str, limited: bool = False) -> Cost:
    """`limited` is as under `ulimit -v 4194304`."""
    code = _MEASURED.format(before=before, work=work, limited=limited)
    printed = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE)
    return Cost(*map(float, printed.stdout.splitlines()[-1].split()))


def _command(line: str, status: int, before: str = _COMMAND, limited: bool = False) -> Cost:
    return _cost(before, f"assert main({[*line.split(), '--no-cache']}) == {status}", limited)


@contextmanager
def _folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def _wide(rows: int, columns: int, step: str = "B") -> pd.DataFrame:
    dates = pd.date_range("2000", periods=rows, freq=step, name="date")
    values = np.random.default_rng(0).normal(size=(rows, columns))
    return pd.DataFrame(values, dates).add_prefix("s")


def _long(wide: pd.DataFrame) -> pd.DataFrame:
    return wide.melt(var_name="ticker", value_name="ret", ignore_index=False)


def reading(targets: Targets) -> None:
    """the memory that read_returns adds, with all 17 digits in each number"""
    tables = {
        "wide.csv": _wide(2500, 2000),
        "wide.csv.gz": _wide(2500, 2000),
        "minutes.csv": _wide(2_000_000, 1, "min"),
        "long.csv": _long(_wide(2000, 1000)),
        "wide.parquet": _wide(2500, 2000),
        "long.parquet": _long(_wide(2000, 1000)),
        "long.dta": _long(_wide(2000, 1000)),
        "wide.xlsx": _wide(2500, 2000),
    }
    writers = {"csv": "to_csv", "parquet": "to_parquet", "dta": "to_stata", "xlsx": "to_excel"}
    with _folder() as folder:
        for name, table in tables.items():
            getattr(table, writers[name.split(".")[1]])(folder / name)
            cost = _cost(_READER, f"read_returns({str(folder / name)!r})")
            cells = table.size + len(table)
            what = f"{name}, {1e6 * cost.seconds / cells:.2f} us a cell: bytes a cell"
            targets.at_most(what, cost.added / cells, 100 if name.endswith("xlsx") else 40)


def stocks(targets: Targets) -> None:
    """`jaxfactor batch` on a long CSV file of 5,000 stocks and ten million rows, and on a tenth"""
    dates = pd.bdate_range("2010", periods=2000, name="date")
    costs = []
    returns = pd.DataFrame(samples(GARCH, TRUTH, 5000, 2000, "t").reshape(5000, -1).T, dates)
    with _folder() as folder:
        path = folder / "long.csv"
        for count in (500, 5000):
            _long(returns.iloc[:, :count].add_prefix("S")).to_csv(path)
            read = _cost(_READER, f"read_returns({str(path)!r})")
            costs.append(read.seconds)
        whole = _command(f"batch {path} --out {folder / 'estimates.parquet'}", 0)
    print(f"  reading takes {costs[0]:.2g} and {costs[1]:.3g} s; the command {whole.seconds:.3g} s")
    targets.at_most("time to read ten times the rows", costs[1] / costs[0], 12)
    targets.at_most("peak memory of the command, GB", whole.peak / 1e9, 4)


@contextmanager
def _one_series() -> Iterator[Path]:
    with _folder() as folder:
        pd.Series(samples(GARCH, TRUTH, 1, 2500, "t").ravel(), name="r").to_csv(folder / "one.csv")
        yield folder / "one.csv"


def horizon(targets: Targets) -> None:
    """`jaxfactor forecast` with 100,000 paths, 1,000 or 10,000 steps ahead, in 4 GiB"""
    with _one_series() as path:
        near, far = (
            _command(f"forecast {path} --horizon {steps}", 0, limited=True)
            for steps in (1000, 10_000)
        )
    for cost in (near, far):
        print(f"  {cost.seconds:.3g} s and {cost.peak / 1e9:.2f} GB")
    targets.at_most("memory for ten times the horizon", far.peak / near.peak, 1.2)


def refusals(targets: Targets) -> None:
    """seconds from the end of the imports to the refusal of what is over a limit, in 4 GiB"""
    before = f"{_COMMAND}; import jaxfactor._command.subcommands, jaxfactor._fitting.fitting"
    with _one_series() as path:
        wide = path.with_name("wide.csv")
        _wide(50, 3001).to_csv(wide)
        cell = path.with_name("cell.csv")
        cell.write_text("a,b\n1," + "1" * 200_000_000)
        lines = {
            "--horizon 1000000": f"forecast {path} --horizon 1000000",
            "--option arch=1000000000": f"fit {path} --option arch=1000000000",
            "--option arch=500": f"fit {path} --option arch=500",
            "--ar 1000000": f"fit {path} --ar 1000000",
            "DCC of 3,001 series": f"fit {wide} --model dcc",
            "a cell of 200 MB": f"fit {cell}",
        }
        for what, line in lines.items():
            targets.at_most(what, _command(line, 1, before, limited=True).seconds, 2)
