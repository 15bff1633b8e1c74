import csv
import json
from dataclasses import astuple, replace

import pytest
from filelock import FileLock
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from fedsim.errors import InputError
from fedsim.experiments.commands.reproduce import main
from fedsim.experiments.comparison import plots
from fedsim.experiments.launching.composing import quoted
from fedsim.experiments.reproduction import plan, schedule
from fedsim.experiments.reproduction.plan import PARTS, PRESETS, Point, Preset, points
from fedsim.experiments.reproduction.progress import Progress
from fedsim.mechanisms.registry import MECHANISMS

TINY = Preset(
    "quick", dim=64, k=8, users=3, epsilons=(2, 4), epsilon_repeats=2, panel_epsilons=(4,),
    ks=(1, 8), k_dim=32, k_repeats=2, dims=(32, 64), time_repeats=2, data="mnist5k", epochs=1,
    training_epsilons=(10,), seeds=1, cost_repeats=2,
)  # fmt: skip


@pytest.fixture
def reproduce(tmp_path, monkeypatch):
    """The command at tiny sizes, with few mechanisms."""
    monkeypatch.setattr(plan, "_RIVALS", ("privunitg",))
    monkeypatch.setattr(plan, "_PROJECTING", ("fastprojunit",))
    monkeypatch.setattr(plan, "_TRAINED", ("fastprojunit",))
    monkeypatch.setattr(plan, "CONTROLS", ())
    monkeypatch.setattr(plan, "MECHANISMS", ("clip_only", "fastprojunit"))

    def run(*argv, **sizes):
        return main(["--out", str(tmp_path), *argv], {"quick": replace(TINY, **sizes)})

    return run


@pytest.fixture
def drawn(monkeypatch):
    """The charts by name, in place of their files."""
    charts = {}
    monkeypatch.setattr(plots, "save", lambda chart, *_: charts.update({chart.name: chart}))
    return charts


def column(path, name="status"):
    return [row[name] for row in csv.DictReader(path.read_text().splitlines())]


def test_costs_are_those_of_the_runs(reproduce, tmp_path):
    assert reproduce("--only", "costs") == 0
    folders = [Progress(tmp_path).folder(point) for point in points(TINY, "costs")]
    results = [json.loads((folder / "result.json").read_text()) for folder in folders]
    assert list(map(float, column(tmp_path / "costs.csv", "mse"))) == [r["mse"] for r in results]
    assert results[2]["report_bytes"] < results[1]["report_bytes"]
    assert "| fastprojunit, bits=8 |" in (tmp_path / "costs.md").read_text()
    assert (tmp_path / "error_bytes.pdf").read_bytes().startswith(b"%PDF")


def test_figures_hold_the_runs_and_state_their_sizes(reproduce, drawn):
    assert reproduce("--only", "error_k,time_dim", "mnist") == 0
    optimum, projected = drawn["error_k"].panels["ε = 4"]
    assert optimum.level.value > 0
    assert list(projected.points) == [1, 8]
    assert "d = 32, 3 users, 2 repeats" in drawn["error_k"].caption
    assert list(drawn["time_dim"].panels["ε = 4"][0].points) == [32, 64]
    assert list(drawn["mnist"].panels["ε = 10"][0].points) == [1]
    assert "not the full MNIST" in drawn["mnist"].caption

    reproduce("--plot-only", "--seeds", "2")
    assert "1 seed. Gaps among 2 runs: 1 not run" in drawn["mnist"].caption
    assert drawn["error_epsilon"].panels[""][0].gaps == [2, 4]
    assert "No result for: clip_only" in drawn["error_bytes"].caption


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, RuntimeError])
def test_continues_after_a_stop_or_a_failure(reproduce, drawn, tmp_path, monkeypatch, trouble):
    run_job, calls = schedule.run_job, []

    def troubled(command, overrides, folder):
        calls.append(folder)
        if len(calls) == 2:
            raise trouble
        return run_job(command, overrides, folder)

    monkeypatch.setattr(schedule, "run_job", troubled)
    if trouble is KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt):
            reproduce("--only", "error_epsilon")
    else:
        assert reproduce("--only", "error_epsilon") == 1
        assert column(tmp_path / "error_epsilon.csv") == ["finished", "failed"]
    assert reproduce("--only", "error_epsilon") == 0
    assert calls[2:] == [calls[1]]
    assert column(tmp_path / "error_epsilon.csv") == ["finished"] * 2


def test_a_cut_off_is_remembered_until_it_is_raised(reproduce, drawn, tmp_path):
    assert reproduce("--only", "costs", "--cutoff", "1e-12") == 0
    reproduce("--only", "costs", "--plot-only")
    assert column(tmp_path / "costs.csv") == ["cut off"] * 3
    assert "cut off: predicted to take" in (tmp_path / "costs.md").read_text()
    reproduce("--only", "costs")
    assert column(tmp_path / "costs.csv") == ["finished"] * 3


def test_a_slow_point_gets_fewer_repeats_before_it_is_a_gap(
    reproduce, drawn, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(schedule, "predicted_seconds", lambda point, *_: point.settings["epsilon"])
    arguments = ["--only", "error_epsilon", "--cutoff"]
    assert reproduce(*arguments, "2", epsilon_repeats=5) == 0
    assert column(tmp_path / "error_epsilon.csv", "repeats") == ["5", "2"]
    assert "with fewer repeats: 1, down to 2" in drawn["error_epsilon"].caption
    for cutoff, kept, repeats in [("2", 2, "2"), ("3", 1, "3"), ("0.1", 2, "3"), ("9", 1, "5")]:
        capsys.readouterr()
        assert reproduce(*arguments, cutoff, epsilon_repeats=5) == 0
        assert f"{kept} of 2 runs are already" in capsys.readouterr().out
        assert column(tmp_path / "error_epsilon.csv", "repeats") == ["5", repeats]
    assert "fewer" not in drawn["error_epsilon"].caption


def test_long_work_is_announced_first(tmp_path, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(schedule, "run_job", stop)
    with pytest.raises(KeyboardInterrupt):
        main(["--preset", "full", "--only", "error_k", "--out", str(tmp_path)])
    assert "over an hour" in capsys.readouterr().out


def test_plotting_with_the_wrong_preset_leaves_the_figures_alone(reproduce, drawn, tmp_path):
    reproduce("--only", "costs", "--cutoff", "1e-12")
    with pytest.raises(InputError, match="--preset"):
        reproduce("--plot-only", cost_repeats=9)
    assert column(tmp_path / "costs.csv") == ["cut off"] * 3


def test_a_refusal_is_a_gap(reproduce, drawn, tmp_path):
    assert reproduce("--only", "error_epsilon", epsilons=(-1, 4)) == 0
    assert column(tmp_path / "error_epsilon.csv") == ["refused", "finished"]
    assert drawn["error_epsilon"].panels[""][0].gaps == [-1]


def test_prediction_scales_the_time_measured_at_a_smaller_dimension(reproduce, drawn, tmp_path):
    reproduce("--only", "time_dim", dims=(32,))
    small, large = points(replace(TINY, dims=(32, 3200)), "time_dim")
    progress = Progress(tmp_path)
    result = progress.outcome(small).result
    measured = 2 * (result["client_seconds"] + result["server_seconds"])
    predicted = schedule.predicted_seconds(large, [small, large], progress)
    assert predicted == pytest.approx(100 * measured)


def test_full_preset_covers_every_mechanism_in_a_useful_order():
    planned = [point for part in PARTS for point in points(PRESETS["full"], part)]
    assert len({point.name for point in planned}) == len(planned)
    assert {point.mechanism for point in planned if point.part == "costs"} == set(MECHANISMS)
    order = schedule.ordered(planned)
    training = [point.settings for point in order if point.part == "mnist"]
    assert [settings["seed"] for settings in training] == [0] * 23 + [1] * 23 + [2] * 23
    assert {settings.get("epsilon", 10) for settings in training[:9]} == {10}
    last = max(index for index, point in enumerate(order) if point.part == "mnist")
    assert not any(p.part == "error_k" and p.mechanism == "projunit_corr" for p in order[:last])


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["--only", "mnst"], "Did you mean mnist"),
        (["--seeds", "0"], "--seeds"),
        (["--cutoff", "nan"], "--cutoff"),
        (["--plot-only"], "holds no runs"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(reproduce, tmp_path, argv, message):
    with pytest.raises(InputError, match=message):
        reproduce(*argv)
    assert not list(tmp_path.iterdir())


def test_two_reproductions_do_not_share_a_folder(reproduce, tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="Another reproduction"):
        reproduce()


def test_stored_gaps_are_read_and_others_refused(tmp_path, pytestconfig):
    path = tmp_path / "gaps.json"
    path.write_bytes((pytestconfig.rootpath / "tests/samples/gaps_v1.json").read_bytes())
    point = Point("time_dim", {"mechanism": "projunit", "dim": 10**7})
    assert astuple(Progress(tmp_path).outcome(point))[1:] == ("cut off", "predicted to take 2 h")
    for content, message in (("{", "Delete it"), ('{"format": 2}', "Upgrade")):
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            Progress(tmp_path)


@given(st.text("a '\"\\${},=é", min_size=1))
@example(r"a\${b}")
def test_any_data_root_survives_hydra(path):
    override = OverridesParser.create().parse_override(quoted("root", path))
    assert OmegaConf.create({"root": override.value()}).root == path
