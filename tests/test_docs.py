"""The manual's examples and links. The tests of Ray and of `flwr run` follow deployment.md."""

import json
import re
import runpy
from dataclasses import fields, replace
from pathlib import Path

import pytest
import yaml

from fedsim.experiments.benchmarks import command as bench
from fedsim.experiments.cli import main
from fedsim.experiments.comparison import plots
from fedsim.experiments.launching import keys
from fedsim.experiments.reproduction import plan
from fedsim.experiments.runs import disclosure
from fedsim.experiments.settings import SCHEMAS, flat
from fedsim.mechanisms.registry import MECHANISMS
from fedsim.models.features.reduction import Reduction
from tests import manual
from tests.running import result
from tools import reference

HERE = [page for page in manual.PAGES if page not in ("deployment.md", *manual.WITH_MODELS)]
_COVERED = disclosure.Disclosure.COVERED


@pytest.mark.parametrize("page", [*filter(manual.blocks, HERE)])
def test_examples_run(page, reader, monkeypatch):
    """With less of the long work, which has tests of its own."""
    monkeypatch.setitem(bench._PARTS, "federations", bench._PARTS["round"])
    monkeypatch.setattr(plots, "save", lambda *_, **__: None)
    for name, preset in plan.PRESETS.items():
        monkeypatch.setitem(plan.PRESETS, name, replace(preset, dim=64, k=8, epochs=1, seeds=1))
    for name in ("_RIVALS", "_PROJECTING", "_TRAINED"):
        monkeypatch.setattr(plan, name, ())
    monkeypatch.setattr(plan, "CONTROLS", ["clip_only"])
    monkeypatch.setattr(plan, "MECHANISMS", ["gaussian"])
    manual.run_page(page)
    for path in Path().rglob("result.json"):
        found = json.loads(path.read_text(encoding="utf-8"))
        scores = {name for name, kind in disclosure.classes(found).items() if kind is _COVERED}
        assert not found.keys() - scores - reference.meanings("common", found["command"]).keys()


def test_the_reference_is_not_stale():
    written = {path.name: path.read_text(encoding="utf-8") for path in reference.FOLDER.iterdir()}
    assert written == reference.pages(), "Run make docs."


@pytest.mark.parametrize("command", SCHEMAS)
def test_every_key_is_described_in_the_help(command, capsys):
    assert main([command, "--help"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    for key in keys.keys_of(command):
        assert key.meaning, f"Describe {key.name} in a #: comment above its field."
        assert f"{key.name}={keys.as_typed(key.default)} {key.meaning.replace('`', '')}" in shown


def test_every_other_name_is_described():
    assert [key.name for key in reference.node_keys() if not key.meaning] == []
    described = reference.meanings("common", "train", "columns", "files")
    assert not disclosure.classes({}).keys() - described.keys()
    assert reference.TEXTS["mechanisms"].keys() == MECHANISMS.keys()
    assert reference.TEXTS["attributes"].keys() <= reference.public().keys()
    assert [name for name, thing in reference.public().items() if not thing.__doc__] == []
    for command in reference.cli._COMMANDS.keys() - SCHEMAS.keys():
        assert all(argument.help for argument in reference.arguments(command)), command


def test_the_keys_of_every_built_in_model_are_described():
    described = {key.name for key in keys.keys_of("train")} | {"model._target_", "model.kind"}
    for name in keys.choices("model"):
        model = yaml.safe_load((manual.ROOT / f"conf/model/{name}.yaml").read_bytes())
        assert flat({"model": model}).keys() <= described
    assert {f"model.features.{field.name}" for field in fields(Reduction)} <= described


def test_the_first_run_learns_within_its_budget(scratch, capsys):
    example = runpy.run_path(manual.ROOT / "examples/first_run.py")
    example["main"](["local"], 8)
    found = result("outputs/first_run/local-8")
    assert 7.9 < found["epsilon_total"] <= 8
    assert found["accuracy"] > 0.8
    assert f"{found['accuracy']:.1%}" in capsys.readouterr().out


def _anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", manual.PAGES)
def test_the_readme_lists_the_page_and_links_lead_somewhere(page):
    path, readme = manual.PAGES[page], manual.PAGES["README.md"]
    assert path == readme or f"docs/{page}" in readme.read_text(encoding="utf-8")
    text = path.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = path.parent / (target or page)
        assert linked.exists(), target
        assert not anchor or anchor in _anchors(linked), f"{target}#{anchor}"
