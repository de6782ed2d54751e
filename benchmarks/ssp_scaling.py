"""The time of an SSP fit as the sample grows: python benchmarks/ssp_scaling.py"""

from harness import Targets, machine, pin_to_cores, timed

pin_to_cores(1)

import numpy as np  # noqa: E402

import jaxfactor as jf  # noqa: E402

print(machine("jax"))
seconds = []
for length in (10_000, 100_000, 1_000_000):
    y = np.random.default_rng(0).standard_t(6, (length, 3)) @ (np.eye(3) + 1)
    runs = [timed(jf.fit, jf.models.StaticFactor(), y, method="ssp")[0] for _ in range(3)]
    seconds.append(min(runs))
    print(f"T = {length:>9,}: {seconds[-1]:.3f} s")
targets = Targets()
targets.at_most("time for 100 times the observations", seconds[-1] / seconds[0], 150)
targets.finish()
