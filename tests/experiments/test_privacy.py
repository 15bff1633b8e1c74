import json
import re
from dataclasses import dataclass

import pytest

from fedsim.errors import InputError
from fedsim.experiments import building
from fedsim.mechanisms.privunit import PrivUnitG
from tests.running import run_job


def test_the_published_shuffling_example(tmp_path, capsys):
    run_job("privacy", ["epsilon=4", "cohort=100000", "delta=1e-6", "epochs=1"], tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    assert 0.1675 <= result["epsilon_shuffled"] <= 0.1728
    assert (result["epsilon_per_report"], result["epsilon_total"]) == (4, 4)
    said = capsys.readouterr().out
    assert "no shuffler" in said
    assert "gain nothing" not in said
    shown = float(re.search(r"Central ε = (\S+)", said)[1])
    assert result["epsilon_shuffled"] <= shown < 1.001 * result["epsilon_shuffled"]


def test_the_default_gains_nothing_from_shuffling(tmp_path, capsys):
    result = run_job("privacy", [], tmp_path)
    assert (result["epsilon_total"], result["delta_total"]) == (100, 0)
    assert result["epsilon_for_budget"] is None
    assert "gain nothing" in capsys.readouterr().out


def test_gaussian(tmp_path):
    result = run_job("privacy", ["mechanism=gaussian", "budget=46.25"], tmp_path)
    assert result["epsilon_total_at_delta"] == pytest.approx(46.2, abs=0.05)
    assert result["delta_total"] == pytest.approx(1e-4)
    assert result["epsilon_shuffled"] is None
    assert result["epsilon_for_budget"] == 4.625
    assert result["epsilon_for_budget_at_delta"] == pytest.approx(10, abs=0.02)


@pytest.mark.parametrize("name", ["privunitg", "gaussian"])
def test_the_printed_settings_meet_the_budget(name, tmp_path, capsys):
    common = [f"mechanism={name}", "epochs=300"]
    run_job("privacy", [*common, "budget=8"], tmp_path / "asked")
    basic, tight = re.findall(r"epsilon=\S+", capsys.readouterr().out)[:2]
    assert 7.99 < run_job("privacy", [*common, basic], tmp_path / "basic")["epsilon_total"] <= 8
    result = run_job("privacy", [*common, tight], tmp_path / "tight")
    assert 7.99 < result["epsilon_total_at_delta"] <= 8


def test_a_control_promises_nothing(tmp_path, capsys):
    result = run_job("privacy", ["mechanism=clip_only", "budget=1"], tmp_path)
    assert all(value is None for key, value in result.items() if key.startswith("epsilon"))
    assert "adds no noise" in capsys.readouterr().out


def test_a_mechanism_too_slow_to_run_is_still_explained(tmp_path, capsys):
    result = run_job("privacy", ["mechanism=comp_privunitg", "epsilon=30"], tmp_path)
    assert result["epsilon_total"] == 300
    assert "cipher" in capsys.readouterr().out


def test_an_own_mechanism_whose_deltas_add_up_to_too_much(tmp_path, capsys, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Approximate(PrivUnitG):
        delta: float = 1e-5

    monkeypatch.setattr(building, "build_mechanism", lambda *_: Approximate(dim=9, epsilon=1))
    result = run_job("privacy", ["budget=5"], tmp_path)
    assert result["epsilon_total_at_delta"] is None
    assert result["epsilon_for_budget_at_delta"] is None
    assert result["epsilon_shuffled"] is None
    assert "No finite ε" in capsys.readouterr().out


@pytest.mark.parametrize(
    "override", ["epochs=0", "cohort=0", "cohort=1000000000", "delta=1", "budget=0", "epsilon=-1"]
)
def test_bad_settings_are_named(override, tmp_path):
    with pytest.raises(InputError, match=f"^{override.partition('=')[0]} must"):
        run_job("privacy", [override], tmp_path)
