"""Prints what programs may rely on in the installed tes-mqtt, as JSON. It runs under any release."""

import dataclasses
import enum
import inspect
import json
from importlib import import_module

import typer

from tes_mqtt.cli.main import app


def commands():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        options = [each for each in command.params if each not in arguments]
        yield (
            f"tes-mqtt {name}",
            {
                "positional": ["argument"] * len(arguments),
                "named": [flag for each in options for flag in each.opts + each.secondary_opts],
                "required": [each.opts[0] for each in options if each.required]
                + [f"argument {at}" for at, each in enumerate(arguments) if each.required],
            },
        )


def call_of(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, enum.Enum | Exception)):
        return {"positional": [], "named": [], "required": []}
    parameters = inspect.signature(value).parameters.values()
    single = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {
        "positional": [each.name for each in single if each.kind is not each.KEYWORD_ONLY],
        "named": [each.name for each in single],
        "required": [each.name for each in single if each.default is each.empty],
    }


def members(kind):
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    ours = [base for base in kind.__mro__ if base.__module__.startswith("tes_mqtt")]
    names = {*fields, *(name for base in ours for name in (*vars(base), *inspect.get_annotations(base)))}
    return {name: getattr(kind, name, None) for name in names if not name.startswith("_")}


def public_names():
    for module in map(import_module, ("tes_mqtt", "tes_mqtt.testing")):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", call_of(value)
            for member, each in (members(value) if inspect.isclass(value) else {}).items():
                yield f"{module.__name__}.{name}.{member}", call_of(each)


if __name__ == "__main__":
    print(json.dumps(dict([*commands(), *public_names()])))
