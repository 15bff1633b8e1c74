"""Every released name, where it was released."""

import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PUBLIC = {
    "fedsim": "mechanism mechanism_names Mechanism Ball PrivateRandomness train estimate load "
    "private_sum plan",
    "fedsim.clients": "LocalTrainer LocalTraining PrivateClient client_app NodePolicy User",
    "fedsim.strategies": "IndependentStrategy CorrelatedStrategy strategy_for ServerOptimizer "
    "Server",
    "fedsim.data": "load partition",
    "fedsim.privacy.audit": "audit",
    "fedsim.models.features": "scattering_features",
    "fedsim.experiments.engines.local": "LocalGrid",
    "fedsim.experiments.deployment": "server_app client_app",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_each_name_imports_and_is_listed(module):
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    (listed,) = re.findall(
        rf"^\| `{module}` \| (`.*) \|$", page.partition("## What is public")[2], re.M
    )
    assert re.findall(r"`(\w+)`", listed) == PUBLIC[module].split()
    assert all(
        callable(pkgutil.resolve_name(f"{module}:{name}")) for name in PUBLIC[module].split()
    )


def test_the_manual_imports_public_names_only():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    for module, names in re.findall(r"^from (fedsim[\w.]*) import ([\w, ]+)", text, re.M):
        assert set(names.replace(",", " ").split()) <= set(PUBLIC[module].split())


def test_importing_fedsim_loads_nothing_heavy():
    script = "import sys, fedsim; fedsim.train; sys.exit(bool({'torch', 'flwr'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_wheel_has_every_package():
    found = {"fedsim"} | {
        ".".join(["fedsim", *path.parent.relative_to(ROOT).parts]).replace(
            "fedsim.fedsim", "fedsim"
        )
        for top in ("fedsim", "clients", "strategies", "experiments", "conf")
        for path in (ROOT / top).rglob("__init__.py")
    }
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == found
