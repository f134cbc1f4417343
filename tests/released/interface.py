"""The public names, arguments and flags of the torchnc that is first on the path, as plain data.

`python -m tests.released.interface` prints them, to be kept when a release is made.
"""

import argparse
import dataclasses
import importlib
import inspect
import json

from torchnc import cli

MODULES = {
    "torchnc": None,
    "torchnc.simulate": None,
    "torchnc.solvers": None,
    "torchnc.tables": None,
    "torchnc.cli": ["main"],
    "torchnc.kernels.operator": ["KernelOperator"],
    "torchnc.output.report": ["write_report"],
}
# Only `fit` and `load` make these, from parts that are not public.
MADE_FOR_YOU = {"Study": ["stages"], "Bridge": ["of"]}


def arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(name, value):
    """Each name under `name`, with its arguments if it takes any."""
    if not inspect.isclass(value):
        return {name: arguments(value) if inspect.isfunction(value) else None}
    if issubclass(value, BaseException):
        return {name: None} | {f"{name} is a {base.__name__}": None for base in value.__mro__[1:]}
    own = [base for base in value.__mro__ if base.__module__.startswith("torchnc")]
    members = {key for base in own for key in vars(base) if not key.startswith("_")}
    members |= (
        {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
    )
    found = {name: None if value.__name__ in MADE_FOR_YOU else arguments(value)}
    for key in sorted(members.difference(MADE_FOR_YOU.get(value.__name__, ()))):
        member = getattr(value, key, None)
        found[f"{name}.{key}"] = arguments(member) if callable(member) and inspect.isroutine(member) else None
    return found


def flags(name, parser):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                found |= flags(f"{name} {command}", inner)
        else:
            for flag in action.option_strings or [action.dest]:
                found[f"{name} {flag}"] = [
                    [flag, str(action.nargs), None if action.required else repr(action.default)]
                ]
    return found


def interface():
    found = flags("$ torchnc", cli._parser())
    for path, names in MODULES.items():
        module = importlib.import_module(path)
        for name in names or module.__all__:
            found |= describe(f"{path}.{name}", getattr(module, name))
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()) + "\n}")
