"""Spoils one formula of the papers at a time, in a copy of the package, and runs its test.

    python benchmarks/mutations.py [part of a name ...]

A change that its test lets pass gives exit status 1.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).resolve().parent.parent
BOUNDS = "estimators/test_propositions.py::test_every_efficiency_bound"
FACTORS = "diagnostics/test_factor_dynamics.py::"


class Change(NamedTuple):
    file: str
    right: str
    wrong: str
    test: str


CHANGES = {
    "2006: eta from the kurtosis, not the orthogonal polynomial": Change(
        "_estimators/sequential.py",
        "return _orthogonal_eta(estimates)",
        "return kurtosis_eta(estimates)",
        "estimators/test_propositions.py::"
        "test_a_sequential_fit_solves_its_equation_and_has_that_variance[sequential-orthogonal]",
    ),
    "2006: Proposition 4 without its correction": Change(
        "_estimators/sequential.py", "= -shape @ finite(", "= 0 * shape @ finite(", BOUNDS
    ),
    "2006: the SSP bound set to ML's": Change(
        "diagnostics/_efficiency.py",
        'out["pml"] = block(',
        'out["ssp"] = out["ml"] * out["ssp"] / out["ssp"]\n    out["pml"] = block(',
        BOUNDS,
    ),
    "2006: the SP bound averaged with PML's": Change(
        "diagnostics/_efficiency.py",
        "    if free[m:].any():\n",
        '    out["sp"] = (out["sp"] + out["pml"]) / 2\n    if free[m:].any():\n',
        BOUNDS,
    ),
    "2006: the moment estimators' bounds times -100": Change(
        "diagnostics/_efficiency.py",
        "block(cov, ~of_model,",
        "block(-100 * cov, ~of_model,",
        BOUNDS,
    ),
    "2003: the normality test's Hessian with N - 4 for N - 5": Change(
        "diagnostics/_statistics/on_residuals.py",
        "(n - 5) / 6",
        "(n - 4) / 6",
        "diagnostics/test_normality.py::"
        "test_each_form_is_built_from_the_derivatives_of_the_t_likelihood",
    ),
    "2003: the information without the term that joins eta to the rest": Change(
        "analytic/_any_model.py",
        "weights.cross * traces.sum(",
        "0 * traces.sum(",
        "analytic/test_analytic.py::test_a_declared_model_with_regressors_equals_the_general_formulas",
    ),
    "1997: the ARCH test's two variances swapped": Change(
        "diagnostics/_statistics/factors.py",
        'if form == "hessian" else now**2',
        'if form != "hessian" else now**2',
        FACTORS + "test_the_arch_test_of_1997_is_its_two_regressions",
    ),
    "1997: the factor's square without its mean square error": Change(
        "analytic/_factor_forms.py",
        "return factors**2 + np.diag(mse),",
        "return factors**2,",
        "analytic/test_analytic.py::test_factor_models_equal_their_expressions",
    ),
    "2009: the past of the t test given the normal's kurtosis": Change(
        "diagnostics/_statistics/factors.py",
        "cov, scale=kappa + 1)",
        "cov, scale=0 * kappa + 1)",
        FACTORS + "test_the_thirty_industry_statistics",
    ),
    "2009: the robust t test without the damping": Change(
        "diagnostics/_statistics/factors.py",
        "centred(features.values(signals.values, cov, damping).T).T",
        "centred(features.values(signals.values, cov).T).T",
        FACTORS + "test_the_t_test_for_any_density_is_a_correlation_of_damped_with_past_values",
    ),
    "2021: the Hausman test's variance without the efficient estimator's share": Change(
        "diagnostics/_statistics/contrasts.py",
        "gap = robust - by_likelihood(~fixed)",
        "gap = robust",
        "estimators/test_estimators.py::test_hausman_size_and_power[ml-pml-None-score]",
    ),
}


def is_caught(change: Change) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for part in ("jaxfactor", "tests", "benchmarks"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        file = Path(folder, "jaxfactor", change.file)
        text = file.read_text(encoding="utf-8")
        if text.count(change.right) != 1:
            raise ValueError(f"{change.file} no longer has exactly one {change.right!r}")
        file.write_text(text.replace(change.right, change.wrong), encoding="utf-8")
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=line", f"tests/{change.test}"]
        path = os.pathsep.join([folder, os.environ.get("PYTHONPATH", "")])
        environment = os.environ | {"PYTHONPATH": path}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode == pytest.ExitCode.OK:
        return False
    if done.returncode != pytest.ExitCode.TESTS_FAILED or "assert" not in done.stdout.lower():
        raise RuntimeError(f"{change.test} did not reach its check:\n{done.stdout}{done.stderr}")
    return True


def main(parts: list[str]) -> int:
    missed = 0
    for name, change in CHANGES.items():
        if any(part in name for part in parts or [""]):
            missed += not (caught := is_caught(change))
            print(f"{'caught' if caught else 'MISSED'}  {name}", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
