"""Copies of fedsim's own reading code under another name, so that an export reads as a run does."""

import ast
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import fedsim

PACKAGE = "reading"

_ROOT = Path(fedsim.__file__).parent
_NAME = re.compile(r'(?:(?<=from )|(?<=import_module\(f"))fedsim(?=\.| import )')


def renamed(module: str) -> str:
    """The module's source, with its imports of fedsim turned to the copy."""
    return _NAME.sub(PACKAGE, _source(module).read_text(encoding="utf-8"))


def write(folder: Path, modules: Iterable[str], without: Collection[str] = ()) -> None:
    """The `modules` and all of fedsim that they import. A package on the way stays empty."""
    found, waiting = set(without), list(modules)
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += imports(module)
    for module in found - set(without):
        parts = module.split(".")[1:]
        path = folder.joinpath(PACKAGE, *parts)
        path = path / "__init__.py" if _is_package(module) else path.with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(renamed(module), encoding="utf-8")
        for depth in range(len(parts)):
            folder.joinpath(PACKAGE, *parts[:depth], "__init__.py").touch()


def imports(module: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(_source(module).read_bytes())):
        if isinstance(node, ast.ImportFrom) and str(node.module).split(".")[0] == "fedsim":
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if _exists(name) else str(node.module)


def _source(module: str) -> Path:
    """An installed package has no links to the other folders, and an editable one has."""
    path = _ROOT.joinpath(*module.split(".")[1:])
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _is_package(module: str) -> bool:
    return _source(module).name == "__init__.py"


def _exists(module: str) -> bool:
    # By the listing, since some file systems would take the class Schema for schema.py.
    parent, _, name = module.rpartition(".")
    return _is_package(parent) and name in {x.stem for x in _source(parent).parent.iterdir()}
