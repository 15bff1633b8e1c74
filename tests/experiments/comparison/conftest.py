import itertools
import json

import pytest


@pytest.fixture
def make_run(tmp_path):
    """Write a run's folder below tmp_path/runs, with a made-up outcome."""
    numbers = itertools.count()

    def make(command="train", mechanism="gaussian", outcome=0.5, result=None, **overrides):
        folder = tmp_path / "runs" / str(next(numbers))
        folder.mkdir(parents=True)
        status, error = overrides.pop("status", "finished"), overrides.pop("error", None)
        settings = {
            "mechanism": {"_target_": "fedsim.mechanism", "name": mechanism},
            "epsilon": 10.0,
            "k": 1000,
            "seed": 0,
        } | overrides
        record = {"format": 1, "command": command, "status": status, "error": error}
        (folder / "run.json").write_text(json.dumps(record | {"settings": settings}))
        if command == "train":
            rows = f"1,0.5,\n2,1.0,{outcome / 2}\n3,2.0,{outcome}\n"
            (folder / "metrics.csv").write_text("round,epoch,accuracy\n" + rows)
        projects = "projunit" in mechanism
        content = {
            "format": 1,
            "mechanism": mechanism,
            "epsilon_per_report": None if mechanism == "nonprivate" else settings["epsilon"],
            "k": settings["k"] if projects else None,
            "report_bytes": 4 * settings["k"] + 16 if projects else 104040,
            "accuracy" if command == "train" else "mse": outcome,
        }
        if status == "finished":
            (folder / "result.json").write_text(json.dumps(content | (result or {})))
        return folder

    return make


@pytest.fixture
def trusting(make_run):
    """Write a training run that spent a `total` ε over ten epochs under `trust`."""

    def make(trust, total, outcome=0.5, mechanism="privunitg", adjacency="replace", **overrides):
        central = trust == "central"
        result = {
            "trust": trust,
            "adjacency": adjacency,
            "mechanism": "clip_only" if central else mechanism,
            "epsilon_per_report": None if central else total / (10 if trust == "local" else 2),
            "epsilon_total": total * (1 if trust == "local" else 0.99999),
            "delta_total": 0.0 if trust == "local" else 1e-5,
        } | overrides.pop("result", {})
        keys = {"trust": trust, "adjacency": adjacency, "epsilon": None, "total_epsilon": total}
        return make_run("train", mechanism, outcome, result, **keys | overrides)

    return make


@pytest.fixture
def scoring(make_run):
    """Write a training run of `task` with these `scores`, the objective first."""

    def make(task, scores, given=None, **overrides):
        held_out = overrides.get("data", {}).get("validation")
        result = {"task": task, "metrics": list(scores), "objective": next(iter(scores))}
        result |= {"accuracy": None, "epsilon_total": 10 * overrides.get("epsilon", 10.0)}
        result |= {"validation_" * bool(held_out) + name: value for name, value in scores.items()}
        folder = make_run(result=result, task={"name": task, "_target_": None}, **overrides)
        cells = ",".join("" if value is None else str(value) for value in scores.values())
        (folder / "metrics.csv").write_text(f"epoch,{','.join(scores)}\n1,{cells}\n2,{cells}\n")
        if given:
            (folder / ".given.json").write_text(json.dumps({"format": 1, "digests": given}))
        return folder

    return make
