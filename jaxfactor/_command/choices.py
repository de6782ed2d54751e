"""The model and the distribution that the arguments name."""

import ast
import functools
import inspect
import runpy
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxfactor import models
from jaxfactor._command.parser import MODELS
from jaxfactor._core.specification import AbstractModel
from jaxfactor._distributions import AbstractDistribution


def assignments(flag: str, pairs: list[str]) -> dict[str, Any]:
    found = {}
    for pair in pairs:
        name, sign, text = pair.partition("=")
        if not sign:
            raise ValueError(f"{flag} takes NAME=VALUE, got {pair!r}")
        try:
            value = ast.literal_eval(text.capitalize() if text in ("true", "false") else text)
        except (ValueError, SyntaxError):
            value = text
        found[name.strip()] = value
    return found


@functools.cache
def _names_in(path: Path) -> dict[str, Any]:
    path.stat()
    sys.path.insert(0, str(path.parent))  # as if it were run as a script
    try:
        return runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        raise ValueError(f"running {path} failed with {type(error).__name__}: {error}") from None


def _from_file(reference: str, kind: type, what: str) -> Any:  # noqa: ANN401
    file, _, name = reference.rpartition(":") if ".py:" in reference else (reference, "", "")
    found = {
        key: own for key, own in _names_in(Path(file).resolve()).items() if isinstance(own, kind)
    }
    if name not in found:
        raise ValueError(f"{file} has no {what} named {name!r}; it has {list(found)}")
    return found[name]


def distribution(given: Namespace) -> AbstractDistribution | str | None:
    from_file = ".py" in given.dist
    return _from_file(given.dist, AbstractDistribution, "distribution") if from_file else given.dist


def model(given: Namespace) -> AbstractModel:
    options = assignments("--option", given.option)
    if given.factors is not None:
        options["factors"] = given.factors
    if ".py" in given.model:
        if options or given.mean or given.ar or given.ma:
            raise ValueError(
                "a model from a file takes no --option, --factors, --mean, --ar or --ma"
            )
        return _from_file(given.model, AbstractModel, "model")
    key = given.model.lower().replace("-", "").replace("_", "")
    if not (name := next((own for own in MODELS.values() if own.lower() == key), None)):
        raise ValueError(
            f"unknown model {given.model!r}; choose {', '.join(MODELS)} or file.py:name"
        )
    family = getattr(models, name)
    known = list(inspect.signature(family.__init__).parameters)[1:]
    for option in options.keys() - set(known):
        raise ValueError(f"{name} has no option {option!r}; it has {', '.join(known)}")
    in_mean = bool(given.regressors) and "variance_x" not in options
    if "x" in known:
        if given.ar or given.ma:
            raise ValueError(f"{name} takes no --ar or --ma; a VAR's order is --option lags=P")
        return family(**{"x": in_mean, "constant": given.mean != "zero"} | options)
    if given.mean or given.ar or given.ma or in_mean:
        constant = given.mean == "constant" or (given.mean is None and family is not models.EWMA)
        mean = models.ARMA(given.ar, given.ma, constant=constant, x=in_mean)
        options |= {"mean": mean} if "mean" in known else {"margins": models.GARCH(mean=mean)}
    return family(**options)
