"""Describes what a program can call: operators, Python names, and the commands' flags.

With a release's package, library and command, `python interface.py BUILD > interface.json`
records it. A signature is one line, such as "input, count=0, *, seed=0".
"""

import contextlib
import inspect
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import quip_torch
import torch
from quip_torch import cli, evaluation, language_model, sampling, text

# The modules that the docs and the examples import.
MODULES = (quip_torch, evaluation, language_model, sampling, text)


def operators():
    def word(argument):
        default = f"={argument.default_value!r}" if argument.has_default_value() else ""
        return f"{argument.real_type} {argument.name}{default}"

    found = {}
    for name in sorted(torch._C._dispatch_get_all_op_names()):
        if re.fullmatch(r"quip::[^_]\w*", name):
            schema = getattr(torch.ops.quip, name.removeprefix("quip::")).default._schema
            positional = [word(each) for each in schema.arguments if not each.kwarg_only]
            keywords = [word(each) for each in schema.arguments if each.kwarg_only]
            results = ", ".join(str(result.real_type) for result in schema.returns)
            found[f"{name} -> {results}"] = ", ".join(
                [*positional, *["*"][: len(keywords)], *keywords]
            )
    return found


def signature(value):
    """Empty for what is not a function written in Python."""
    value = getattr(value, "__func__", value)
    if not inspect.isfunction(value):
        return ""
    bare = inspect.signature(value)
    parameters = [each.replace(annotation=each.empty) for each in bare.parameters.values()]
    return str(inspect.Signature(parameters))[1:-1]


def members(kind):
    """Those that quip_torch defines: fields, methods and properties."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("quip_torch")]
    fields = {name: None for base in own for name in inspect.get_annotations(base)}
    return fields | {name: value for base in own[::-1] for name, value in vars(base).items()}


def python_names():
    found = {}
    for module in MODULES:
        defined = [n for n, v in vars(module).items() if inspect.isfunction(v) and n[0] != "_"]
        defined = [n for n in defined if getattr(module, n).__module__.startswith("quip_torch")]
        for name in getattr(module, "__all__", defined):
            value, path = (
                getattr(module, name),
                f"{module.__name__.replace('.language.', '.')}.{name}",
            )
            found[path] = signature(value)
            if inspect.isclass(value):
                for member, part in members(value).items():
                    if member == "__init__" or not member.startswith("_"):
                        found[f"{path}.{member}"] = signature(part)
    return found


def flags(build):
    def listed(page):
        """An option's line begins with its flags, and two spaces part them from its help."""
        heads = re.findall(r"^ {2,12}(-.*?)(?:  |$)", page, re.MULTILINE)
        return [flag for head in heads for flag in re.findall(r"(?<![\w=-])--?[a-z][\w-]*", head)]

    found = {}
    for words in ([], ["quantize"], ["inspect"], ["bench"]):
        page = subprocess.check_output([build / "quip", *words, "--help"], text=True)
        found[" ".join(["quip", *words])] = " ".join(listed(page))
    for command in ("quantize", "eval", "generate"):
        with contextlib.redirect_stdout(io.StringIO()) as page, contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        found[f"quip-torch {command}"] = " ".join(listed(page.getvalue()))
    return found


def describe(build):
    return {"operators": operators(), "python": python_names(), "flags": flags(build)}


if __name__ == "__main__":
    print(json.dumps(describe(Path(sys.argv[1])), indent=1))
