"""What a batch costs the host when a GPU does the rest."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from harness import Targets, timed

import jaxfactor as jf
from jobs.garch import GARCH, N_OBS, TRUTH
from jobs.race import samples, with_errors

SERIES = 8192


def host(targets: Targets) -> None:
    """the host's time in 8,192 GARCH(1,1)-t fits, T = 2000, with a GPU that takes none"""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from gpu.stand_in import taking_no_time

    ys = samples(GARCH, TRUTH, SERIES, N_OBS, "t")

    def fitted() -> jf.FitBatch:
        return with_errors(jf.fit_batch(GARCH, ys, "t", axis=0, progress=False))

    expected = fitted()
    whole = np.median([timed(fitted)[0] for _ in range(3)])
    with taking_no_time() as run:
        run(fitted)
        rounds = [timed(partial(run, fitted)) for _ in range(9)]
    np.testing.assert_allclose(rounds[-1][1].loglik, expected.loglik, rtol=1e-10)
    seconds = np.median([took for took, _ in rounds])
    each = 1e6 / SERIES
    print(f"  microseconds a fit: the host {each * seconds:.3g}, the CPU alone {each * whole:.3g}")
    targets.at_most("the host's time over the CPU's whole fit", seconds / whole, 0.05)
