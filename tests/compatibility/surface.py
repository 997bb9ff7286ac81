"""What a program can rely on, as plain data: signatures, members, config keys and result fields.

`python -m tests.compatibility.surface > FILE` records a release. A recorded file is never regenerated.
"""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import rrisk

ROOT = Path(rrisk.__file__).parents[1]


def documented_names():
    table = (ROOT / "docs/python.md").read_text(encoding="utf-8").partition("## Public names")[2]
    rows = [line.split("`")[1::2] for line in table.splitlines() if line.startswith("| `")]
    return {row[0]: row[1:] for row in rows}


def parameters(function):
    """Each parameter's name, kind and default. A default that is not a plain value is recorded as "optional"."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return []
    found = []
    for parameter in signature.parameters.values():
        plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
        default = repr(parameter.default) if plain else "optional"
        found.append([parameter.name, parameter.kind.name, None if parameter.default is parameter.empty else default])
    return found


def members(cls):
    """The public methods with their parameters, and the other public attributes with None."""
    names = {name for base in cls.__mro__ if base.__module__.startswith("rrisk") for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls) if field.init} if dataclasses.is_dataclass(cls) else set()
    found = {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: parameters(member) if inspect.isfunction(member) else None for name, member in found.items()}


def described(module, name):
    value = getattr(import_module(module), name)
    return {"parameters": parameters(value), "members": members(value) if inspect.isclass(value) else {}}


def config_files():
    return sorted(file.relative_to(ROOT / "conf").with_suffix("").as_posix() for file in ROOT.glob("conf/**/*.yaml"))


def config_keys(file):
    """The dotted keys that one config file sets, with their values."""
    import yaml

    def flattened(node, prefix):
        for key, value in node.items():
            if isinstance(value, dict) and value:
                yield from flattened(value, f"{prefix}{key}.")
            elif key != "defaults":
                yield f"{prefix}{key}", value

    return dict(flattened(yaml.safe_load((ROOT / "conf" / f"{file}.yaml").read_text(encoding="utf-8")), ""))


def solver_settings(family, solver):
    return dataclasses.asdict(import_module(f"rrisk.problems.{family}.training").PRESETS[solver])


def surface():
    learned = ("aggregation", "cva", "martingale", "sharing", "shift")
    return {
        "names": {
            f"{module}:{name}": described(module, name)
            for module, names in documented_names().items()
            for name in names
        },
        "configs": {file: config_keys(file) for file in config_files()},
        "settings": {
            f"{family}:{solver}": sorted(solver_settings(family, solver))
            for family in learned
            for solver in ("neural", "paper")
            if (family, solver) != ("cva", "paper")
        },
    }


if __name__ == "__main__":
    sections = [
        f'"{section}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for section, entries in surface().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
