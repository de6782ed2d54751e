"""Lists the public interface, and compares two listings.

To pin a release, run `python tests/interface.py > tests/stored/interface-VERSION.json` on it.
"""

import argparse
import inspect
import json
import types

import jax
import numpy as np

import jaxfactor as jf
from jaxfactor._command.parser import MODELS, parser

NOT_CONSTRUCTED = {"Fit", "FitBatch", "Study", "TestResult"}  # only the library makes these
POSITIONAL = "positional-only", "positional or keyword"


def arguments(function):
    found = {}
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, own in enumerate(given):
        kind = own.kind.description
        found[own.name] = {"kind": kind}
        if kind in POSITIONAL:
            found[own.name]["position"] = position
        if own.default is not own.empty:
            found[own.name]["default"] = repr(own.default)
        elif not kind.startswith("variadic"):
            found[own.name]["required"] = True
    return found


def function_entries(name, function):
    return {name: {"is": "callable"}} | {f"{name}({k})": v for k, v in arguments(function).items()}


def member_entries(name, instance):
    """Those of an instance, less what it has from Python or another library."""
    kind = type(instance)
    foreign = [base for base in kind.__mro__ if not base.__module__.startswith("jaxfactor")]
    found = {f"{name} is a {b.__name__}": {} for b in foreign[:-1] if b.__module__ == "builtins"}
    found |= {f"{name}[{i}]": {"field": own} for i, own in enumerate(getattr(kind, "_fields", ()))}
    for member in dir(instance):
        if member in ("__len__", "__iter__", "__getitem__") and not isinstance(
            instance, str | tuple
        ):
            found[f"{name}.{member}"] = {}
        if member.startswith("_") or any(hasattr(base, member) for base in foreign):
            continue
        if inspect.isfunction(method := inspect.getattr_static(kind, member, None)):
            found |= function_entries(f"{name}.{member}", method)
        else:
            found[f"{name}.{member}"] = {"is": "attribute"}
    return found


def instances():
    """One of each class that needs arguments, or that is only returned, made as a user would."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(120, 1)) + rng.normal(size=(120, 3))
    fit = jf.fit(model := jf.models.StaticFactor(), y)
    declared = jf.Model({"v": jf.Param(1.0, 0)}, lambda p, s, x: 0.0, lambda p, s, x: p["v"])
    garch = {"mu": 0.0, "omega": 0.1, "alpha": [0.1], "beta": [0.8]}
    return {
        "Fit": fit,
        "FitBatch": jf.fit_batch(model, [y]),
        "Filtered": fit.filter(y[:5]),
        "Forecast": fit.forecast(),
        "Summary": fit.summary(),
        "Rolling": jf.rolling(model, y, 119),
        "Bootstrap": jf.bootstrap(fit, reps=2),
        "Study": jf.monte_carlo(jax.random.normal, lambda ys: {"y": ys}, 2),
        "TestResult": jf.diagnostics.normality(fit),
        "result of delta_method": jf.diagnostics.delta_method(fit, lambda p: p["specific"]),
        "result of check_derivatives": jf.check_derivatives(declared, {"v": 1.0}, y[:, 0]),
        "result of factors.scores": jf.factors.scores(fit),
        "result of factors.varimax": jf.factors.varimax(fit),
        "result of factors.identification": jf.factors.identification(fit),
        "Model": declared,
        "Param": jf.Param(1.0),
        "Diagonal": jf.Diagonal(np.ones(2)),
        "Root": jf.Root(np.eye(2)),
        "LowRank": jf.LowRank(np.ones((2, 1)), np.ones(1), np.ones(2)),
        "Spherical": jf.distributions.Spherical(lambda s, p, n: -s / 2),
        "Moments": jf.analytic.garch_moments(garch, y[:, 0]),
    }


def module_entries(module, made):
    found = {}
    for key in module.__all__:
        name, value = f"{module.__name__}.{key}", getattr(module, key)
        if isinstance(value, types.ModuleType):
            found |= {name: {"is": "module"}} | module_entries(value, made)
        elif inspect.isclass(value):
            found[name] = {"is": "class"}
            if key not in NOT_CONSTRUCTED and inspect.isfunction(value.__init__):
                found |= function_entries(name, value.__init__) | {name: {"is": "class"}}
            needed = any(k.startswith(f"{name}(") and "required" in v for k, v in found.items())
            needed |= getattr(value, "_is_protocol", False) or issubclass(value, tuple)
            if key not in made and not needed and not inspect.isabstract(value):
                found |= member_entries(key, value())
        elif callable(value):
            found |= function_entries(name, value)
        else:
            found[name] = {"is": "attribute"}
    return found


def command_entries(command):
    found, name = {}, command.prog
    positionals = [action for action in command._actions if not action.option_strings]
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for own in action.choices.values():
                found |= {own.prog: {}} | command_entries(own)
            continue
        entry = {key: repr(getattr(action, key)) for key in ("default", "nargs", "const")}
        entry |= {"type": getattr(action.type, "__name__", None)}
        entry |= {"repeats": isinstance(action, argparse._AppendAction)}
        entry |= {"required": True} if action.required else {}
        for flag in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
            found[f"{name}({flag})"] = entry
            found |= {f"{name} {flag} {choice}": {} for choice in action.choices or ()}
    return found


def listing(made):
    """A flat dict. An argument or a flag of `name` has the key `name(argument)`."""
    found = module_entries(jf, made) | command_entries(parser())
    for name, instance in made.items():
        found |= member_entries(name, instance)
    return found | {f"jaxfactor --model {flag}": {"model": own} for flag, own in MODELS.items()}


# Defaults that gave a wrong result. Every call that was accepted still is.
CORRECTED = {
    "jaxfactor.diagnostics.arch_lm(adjust)": {"default": "True"},
    "jaxfactor.diagnostics.factor_dynamics(robust)": {"default": "None"},
    "jaxfactor.diagnostics.hausman(form)": {"default": "None"},
    "jaxfactor.diagnostics.sign_bias(adjust)": {"default": "True"},
    "jaxfactor.diagnostics.vech(robust)": {"default": "None"},
}


def breaks(released, current):
    """What a program written for `released` could trip over."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name, entry in current.items():
        if name in released and entry != released[name] | CORRECTED.get(name, {}):
            found.append(f"{name} was {released[name]}, and is {entry}")
        elif name not in released and "required" in entry and name.partition("(")[0] in released:
            found.append(f"{name} is new, and has no default")
    return found


if __name__ == "__main__":
    entries = sorted(listing(instances()).items())
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")
