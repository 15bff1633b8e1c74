"""The manual's examples and links. The tests of Ray and of `flwr run` follow deployment.md."""

import re
import runpy
from dataclasses import replace

import pytest

from fedsim.experiments.benchmarks import command as bench
from fedsim.experiments.comparison import plots
from fedsim.experiments.reproduction import plan
from tests import manual
from tests.running import result

HERE = [page for page in manual.PAGES if page not in ("deployment.md", *manual.WITH_MODELS)]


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
