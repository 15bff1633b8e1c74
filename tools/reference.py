"""Writes docs/reference/ from the code. Run `make docs` after changing a key, field or name."""

import argparse
import importlib
import inspect
import pkgutil
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING
from pathlib import Path
from typing import Any
from unittest.mock import patch

from fedsim import limits
from fedsim.clients import NodePolicy
from fedsim.data.source import Source
from fedsim.experiments import cli, node
from fedsim.experiments.launching.keys import Key, as_typed, choices, described, keys_of
from fedsim.experiments.runs import disclosure
from fedsim.experiments.runs.disclosure import Disclosure
from fedsim.experiments.runs.metrics import COLUMNS
from fedsim.experiments.settings import SCHEMAS
from fedsim.mechanisms.registry import MECHANISMS

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "docs/reference"
TEXTS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))

_NOTICE = "<!-- tools/reference.py writes this page. Change the code, and run make docs. -->"
_TYPES = {"str": "text", "int": "integer", "float": "number", "bool": "true or false"}
_UNTYPED = {
    "integer or auto": "epochs cohort messages k",
    "number or auto": "clip optimizer.lr",
    "integer or list": "data.classes classes",
    "text or list": "data.label label data.columns columns data.subgroup metrics mechanisms peers",
}
_SHARING = {
    Disclosure.COVERED: "covered by ε",
    Disclosure.PUBLIC: "public",
    Disclosure.OPERATOR: "**operator's own**",
}


def names_in(entry: str) -> list[str]:
    """An entry of reference.toml may describe several names, each perhaps with its arguments."""
    return re.findall(r"[\w.-]+(?:\(.*?\))?", entry)


def meanings(*tables: str) -> dict[str, str]:
    return {n: text for t in tables for entry, text in TEXTS[t].items() for n in names_in(entry)}


def _code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _table(head: str, rows: Iterable[Iterable[str]]) -> str:
    columns = head.split(", ")
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _entries(head: str, table: Mapping[str, str]) -> str:
    return _table(head, ([_code(names_in(entry)), text] for entry, text in table.items()))


def _type(key: Key) -> str:
    if key.choices:
        return "name"
    parts = re.findall(r"\b(?:str|int|float|bool|list|Path)\b", str(key.type))
    if len(parts) != 1 or "tuple" in str(key.type):
        for kind, names in _UNTYPED.items():
            if key.name in names.split():
                return kind
    return " or ".join(_TYPES.get(part, part.lower()) for part in parts) or "any"


def _keys(keys: Iterable[Key]) -> str:
    def row(key: Key) -> list[str]:
        default = "required" if key.default is MISSING else f"`{as_typed(key.default or None)}`"
        default = f"`{as_typed(key.default)}`" if key.default == 0 else default
        among = f" One of {_code(key.choices)}." if key.choices else ""
        among = " See [Mechanisms](mechanisms.md)." if key.name == "mechanism" else among
        return [f"`{key.name}`", _type(key), default, key.meaning + among]

    return _table("key, type, default, meaning", map(row, keys))


def keys_page() -> Iterator[str]:
    yield "# Keys"
    yield (
        "Give a key as `key=value` in the shell, or as a keyword in Python, where a dotted key "
        'goes in a dict: `optimizer={"lr": 0.5}`. `null` in the shell is `None` in Python. '
        "`fedsim COMMAND --help` prints the same descriptions."
    )
    training = list(keys_of("train"))
    yield "## fedsim train"
    yield f"`+experiment=NAME` chooses a preset: {_code(choices('experiment'))}."
    groups: dict[str, list[Key]] = {}
    dotted = {key.name.partition(".")[0] for key in training if "." in key.name}
    for key in training:
        group = key.name.partition(".")[0]
        groups.setdefault(group if group in dotted else "", []).append(key)
    for group, keys in groups.items():
        yield from [f"### {group}"] * bool(group)
        yield _keys(keys)
    for command in list(SCHEMAS)[1:]:
        keys = list(keys_of(command))
        yield f"## fedsim {command}"
        yield _keys(key for key in keys if key not in training)
        same = dict.fromkeys(key.name.partition(".")[0] for key in keys if key in training)
        yield f"It takes these as `fedsim train` does: {_code(same)}."
    yield "## Limits"
    sizes = {
        "trained parameters, `dim`": limits.MAX_DIM,
        "`k`": limits.MAX_K,
        "`users`": limits.MAX_USERS,
        "`cohort`": limits.MAX_COHORT,
        "bytes in a data file, stored or unpacked": limits.MAX_FILE_BYTES,
    }
    yield _table("what, at most", ([what, f"{most:,}"] for what, most in sizes.items()))


def node_keys() -> Iterator[Key]:
    """In the order of the node's own list of them."""
    known = {name: Key(name, str, None, text) for name, text in meanings("node").items()}
    for key in described(Source):
        known.setdefault(name := key.name.replace(".", "-"), key._replace(name=name))
    for key in described(NodePolicy):
        known[name] = key._replace(name=(name := key.name.replace("_", "-")))
    return (known.get(name, Key(name, str, None, "")) for name in node._KEYS)


def node_page() -> Iterator[str]:
    keys, policy, own = list(node_keys()), NodePolicy.config_keys(), meanings("node")
    yield "# A node's config"
    yield (
        "These go in the `--node-config` of [a deployed node](../deployment.md). Flower's config "
        "has no lists, so write a list as text with commas."
    )
    yield "## What it holds and runs"
    yield _entries("key, meaning", TEXTS["node"])
    yield "## What it enforces"
    yield _keys(key for key in keys if key.name in policy)
    yield "## How it reads its data"
    yield "Give these the values of the server's `data.*` keys."
    yield _keys(key for key in keys if key.name not in {*policy, *own})


class _ParsedError(Exception):
    """Carries a command's parser out, before the command does anything."""


def arguments(command: str) -> list[argparse.Action]:
    def stop(parser: argparse.ArgumentParser, *_: Any) -> None:
        raise _ParsedError(parser)

    with patch.object(argparse.ArgumentParser, "parse_args", stop):
        try:
            importlib.import_module(f"fedsim.experiments.commands.{command}").main([])
        except _ParsedError as parsed:
            return parsed.args[0]._actions[1:]  # without --help
    raise AssertionError(f"fedsim {command} parses no arguments")


def commands_page() -> Iterator[str]:
    def row(action: argparse.Action) -> list[str]:
        value = "" if action.nargs == 0 else str(action.metavar or action.dest.upper())
        spelt = " ".join(filter(None, [*action.option_strings, value]))
        among = f": {_code(action.choices)}" if action.choices else ""
        return [f"`{spelt}{'...' * (action.nargs == '+')}`", f"{action.help}{among}"]

    yield "# Commands"
    for command, job in cli._COMMANDS.items():
        yield f"## fedsim {command}"
        if command in SCHEMAS:
            yield f"{job} It takes [keys](keys.md#fedsim-{command}), and `-m` sweeps over them."
        else:
            yield job
            yield _table("argument, meaning", map(row, arguments(command)))


def results_page() -> Iterator[str]:
    classes = disclosure.classes({})

    def shared(*tables: str) -> Iterator[list[str]]:
        for entry, text in (item for table in tables for item in TEXTS[table].items()):
            kinds = dict.fromkeys(classes[name] for name in names_in(entry) if name in classes)
            for kind in kinds:
                names = (name for name in names_in(entry) if classes.get(name) is kind)
                yield [_code(names), _SHARING[kind], text]

    yield "# Results and files"
    yield "Each file, field and column of a training run is in one of three classes."
    yield _table("class, it", ([label, kind.value] for kind, label in _SHARING.items()))
    secrets = disclosure._SECRET_CHOICE.items()
    yield " ".join(
        f"With `{key}={value}`, the operator's own also include {_code(names.split())}."
        for (key, value), names in secrets
    ) + " The times at which files were written are the operator's own too."  # fmt: skip
    yield "## A run's folder"
    yield _table("file, class, content", shared("files"))
    yield "## result.json"
    yield "A field that does not apply is null. The other commands write those of these that apply."
    yield _table("field, class, meaning", shared("common"))
    yield "### fedsim train"
    yield _table("field, class, meaning", shared("train"))
    for command in list(SCHEMAS)[1:]:
        yield f"### fedsim {command}"
        yield _entries("field, meaning", TEXTS[command])
    yield "## metrics.csv"
    yield (
        f"Its columns are {_code(COLUMNS)}, and then any others of the run, such as `clip`. Scores "
        "are filled in after each epoch and the last round. A column that is named as a field "
        "above has that round's value. The rest are:"
    )
    yield _table("column, class, meaning", shared("columns"))


def mechanisms_page() -> Iterator[str]:
    def row(name: str) -> list[str]:
        does, size, bias, layout = TEXTS["mechanisms"][name]
        taken = [key for key in MECHANISMS[name].shared if key != "layout"]
        return [f"`{name}`", does, _code([*taken, *MECHANISMS[name].options]), size, bias, layout]

    yield "# Mechanisms"
    yield (
        "A user holds a vector v of d values. [Private means](../mechanisms.md) says which "
        "mechanism to choose, and [Keys](keys.md) explains the options. Every mechanism accepts "
        "`k`, `delta` and `layout`. The library refuses another option that a mechanism lacks. The "
        "commands say so and run without it, so that one sweep can cover all."
    )
    yield _table("name, what a user does, options, bytes, bias, report", map(row, MECHANISMS))
    yield (
        "Reports have format 1. Numbers are little-endian, bits are packed from the lowest, and a "
        "seed has 16 bytes, which expand as `fedsim/kernels/chacha.py` and `kronecker.py` define. "
        "With `bits`, an inner report is a float32 step and k signed multiples of it. A report "
        "decodes on any processor, to within float32 rounding."
    )


def public() -> dict[str, Any]:
    """The objects that docs/architecture.md declares public, by their full names."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(fedsim[\w.]*)` \| (`.*) \|$", page, re.MULTILINE)
    return {
        f"{module}.{name}": pkgutil.resolve_name(f"{module}:{name}")
        for module, names in rows
        for name in re.findall(r"`(\w+)`", names)
    }


def _signature(name: str, thing: Any) -> str:
    """Without annotations, which each version of Python and NumPy spells in its own way."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
    ]
    return name.rpartition(".")[2] + re.sub(
        r"<.*?>+(?=[,)])", "...", str(inspect.Signature(parameters))
    )


def python_page() -> Iterator[str]:
    yield "# Python"
    yield (
        "These names keep working in later releases, with the arguments and attributes that the "
        "manual names. A table below a function describes what it returns."
    )
    for name, thing in public().items():
        yield f"## {name}"
        if not (inspect.isclass(thing) or inspect.isfunction(thing)):
            yield f"The Flower `{type(thing).__name__}` of [a deployment](../deployment.md)."
            continue
        yield f"`{_signature(name, thing)}`"
        yield (inspect.getdoc(thing) or "").strip()
        if name in TEXTS["attributes"]:
            yield _entries("attribute, meaning", TEXTS["attributes"][name])


def pages() -> dict[str, str]:
    made = (keys_page, commands_page, node_page, results_page, mechanisms_page, python_page)
    return {
        f"{page.__name__.removesuffix('_page')}.md": "\n\n".join([*page(), _NOTICE]) + "\n"
        for page in made
    }


if __name__ == "__main__":
    for file, text in pages().items():
        (FOLDER / file).write_text(text, encoding="utf-8")
