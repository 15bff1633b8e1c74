import re
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsim.experiments.comparison import columns, palette, plots, report
from fedsim.experiments.comparison.charts import charts
from fedsim.experiments.comparison.plots import draw
from fedsim.experiments.comparison.tables import bound
from fedsim.mechanisms.registry import MECHANISMS
from fedsim.privacy.trust import TRUSTS


def groups_of(folder):
    ((_, groups),), _ = report.collect([folder])
    return groups


def values(lines):
    return {series.label: [mean.value for mean in series.points.values()] for series in lines}


def test_the_first_plot_has_a_line_for_each_trust_model(trusting, make_run, tmp_path):
    for trust, outcome in (("central", 0.75), ("local", 0.25), ("shuffle", 0.5)):
        trusting(trust, 1, outcome)
        trusting(trust, 8, outcome + 0.125)
    make_run(mechanism="clip_only", outcome=1.0, result={"epsilon_per_report": None})
    first, curves, _ = charts(groups_of(tmp_path))
    assert first.name == "accuracy_total_epsilon"
    assert values(first.lines) == {
        "local: privunitg": [0.25, 0.375],
        "shuffle: privunitg": [0.5, 0.625],
        "central": [0.75, 0.875],
        "clip_only, no noise": [],
    }
    assert first.lines[-1].level.value == 1
    assert [tick.get_text() for tick in draw(first).axes[0].get_xticklabels()] == ["1", "8"]
    assert list(curves.panels) == ["total ε = 1", "total ε = 8"]


def test_a_new_trust_model_mechanism_and_key_need_no_edit(trusting, tmp_path, monkeypatch):
    monkeypatch.setitem(TRUSTS, "notary", SimpleNamespace(trusted="two notaries"))
    monkeypatch.setitem(MECHANISMS, "novel", MECHANISMS["gaussian"])
    summed = {"mechanism": "clip_only", "epsilon_per_report": None}
    for total in (1, 4):
        trusting("local", total, mechanism="novel")
        trusting("local", total, mechanism="novel", update={"_target_": "my.hook"}, epochs="auto")
        trusting("central", total)
        trusting("notary", total, result=summed)
        trusting("notary", total, tint="auto", result=summed | {"tint": "pink"})
    first = charts(groups_of(tmp_path))[0]
    assert {series.label: len(series.points) for series in first.lines} == {
        "local: novel": 2,
        "local: novel, epochs=auto, update._target_=my.hook": 2,
        "central": 2,
        "notary": 2,
        "notary, tint=pink": 2,
    }
    assert len({style["color"] for style in palette.styles(first).values()}) == 5
    monkeypatch.setattr(plots, "save", lambda *_: None)
    monkeypatch.setattr(plots, "panel_image", lambda *_: "")
    report.write(*report.collect([tmp_path]), tmp_path)
    assert "users trust two notaries" in (tmp_path / "index.html").read_text()
    monkeypatch.delitem(TRUSTS, "notary")
    assert "trust=notary: upgrade fedsim" in report.summary([tmp_path])


def test_one_budget_leads_with_curves_unless_trust_differs(trusting, tmp_path):
    trusting("local", 2)
    assert charts(groups_of(tmp_path))[0].name == "accuracy_epoch"
    trusting("central", 2)
    assert charts(groups_of(tmp_path))[0].name == "accuracy_total_epsilon"


def test_the_table_says_which_promise_a_row_makes(trusting, tmp_path):
    trusting("central", 1, 0.9, adjacency="add_remove")
    trusting("central", 2, 0.8)
    trusting("local", 4, 0.3)
    table = columns.table(groups_of(tmp_path))
    told = [table.header.index(name) for name in ("trust", "adjacency", "epsilon", "total ε", "δ")]
    assert [[row[index] for index in told] for row in table.rows] == [
        ["local", "replace", "0.4", "4", "0"],
        ["central", "replace", "–", "2", "1e-05"],
        ["central", "add_remove", "–", "1", "1e-05"],
    ]
    assert "rank only within one" in report.summary([tmp_path])
    last = columns.records(groups_of(tmp_path))[-1]
    assert (last["trust"], last["adjacency"], last["delta_total"]) == (
        "central",
        "add_remove",
        1e-5,
    )


@pytest.mark.parametrize("other", [{"adjacency": "add_remove"}, {"noise_cohort": 10**5}])
def test_an_epsilon_of_another_meaning_never_shares_a_panel(trusting, tmp_path, other):
    trusting("central", 1)
    trusting("central", 1, **other)
    for chart in charts(groups_of(tmp_path)):
        assert [len(lines) for lines in chart.panels.values()] == [1, 1]


def test_a_line_joins_whichever_key_set_the_noise_and_loses_no_point(trusting, tmp_path):
    trusting("central", 1, 0.25)
    trusting("central", 2, 0.5, total_epsilon=None, noise_multiplier=12.6)
    trusting("central", 1, 0.75, total_epsilon=None, noise_multiplier=23.6)
    trusting("central", 4, 1.0, delta=1e-3)
    lines = values(charts(groups_of(tmp_path))[0].lines)
    assert sorted(lines.values()) == [[0.25], [0.5, 0.75], [1.0]]


def test_the_mechanism_that_a_trusted_server_ignores_makes_no_group(trusting, tmp_path):
    trusting("central", 1, mechanism="sqkr")
    trusting("central", 1, mechanism="fastprojunit", seed=1, result={"k": None})
    assert [len(group.runs) for group in groups_of(tmp_path)] == [2]


def test_a_server_without_noise_is_a_control(trusting, tmp_path):
    result = {"epsilon_total": None, "delta_total": None, "noise_multiplier": 0}
    trusting("central", 1, total_epsilon=None, noise_multiplier=0, result=result)
    assert groups_of(tmp_path)[0].trust is None


def test_what_epsilon_does_not_cover_stays_out(trusting, tmp_path):
    result = {"seconds_per_round": 0.123, "server_only": ["seconds_per_round"]}
    trusting("central", 1, sampling="poisson", result=result)
    assert not re.search("123", report.summary([tmp_path]))
    assert columns.records(groups_of(tmp_path))[0]["seconds_per_round"] is None


def test_a_guarantee_is_the_worst_of_the_seeds(trusting, tmp_path):
    trusting("local", 4, result={"epsilon_total": 3.6})
    trusting("local", 4, seed=1)
    assert columns.records(groups_of(tmp_path))[0]["epsilon_total"] == 4


@given(st.floats(1e-100, 1e100))
def test_a_bound_is_rounded_up(value):
    assert value * (1 - 1e-11) <= float(bound(value)) <= value * 1.0011
    assert bound(3 * 0.1) == "0.3"
