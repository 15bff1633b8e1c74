"""The privacy statement of a run or a sweep, in plain words. It holds nothing of the operator's."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import ROUND_CEILING
from pathlib import Path
from typing import Any, NamedTuple

from fedsim.errors import InputError
from fedsim.experiments.runs import coverage
from fedsim.experiments.runs.folder import INPUTS, RECORD, RESULT, has_work, read_json, read_record
from fedsim.experiments.runs.results import rounded
from fedsim.experiments.settings import flat
from fedsim.privacy import ledger
from fedsim.privacy.composition import best_true_positive_rate
from fedsim.privacy.sums import PrivateSum
from fedsim.privacy.trust import trust_model

FALSE_POSITIVES = 0.01

Lines = dict[str, str | list[str]]

_WIDTH = 100
_NEIGHBOURS = {
    "replace": "if one user's data is replaced by any other",
    "add_remove": "if one user's data is added or removed",
}
_QUESTIONS = {
    "replace": "which of two sets of data a user held",
    "add_remove": "whether a user's data was used",
}


class Spending(NamedTuple):
    """What one run cost a user. An `epsilon` of infinity is no guarantee."""

    epsilon: float
    delta: float
    adjacency: str
    trusted: str | None
    unit: str
    not_covered: list[str]


def statement(folder: Path, more: Lines | None = None) -> str:
    """Of the run in `folder`, with `more` lines; or else of all the runs below it together."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Name a run's or a sweep's, or key=value.")
    if (folder / RESULT).exists():
        with _reading(folder):
            return _laid_out("Privacy statement", _of_run(folder) | (more or {}))
    return _laid_out("Privacy statement for several runs", _of_sweep(folder))


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The records in {folder} are damaged ({error!r}). Restore them."
        ) from error


def _of_run(folder: Path) -> Lines:
    record, result = read_record(folder), read_json(folder / RESULT)
    if record["command"] not in ("train", "estimate"):
        raise InputError(
            f"{folder} holds a run of fedsim {record['command']}, which reads no user's data. Name "
            "a run of train or estimate."
        )
    spent = _finished(folder, flat(record["settings"]), result)
    rounds = f", in {result['rounds']:,} rounds" if "rounds" in result else ""
    lines: Lines = {
        "Run": f"fedsim {record['command']} on {result['users']:,} users{rounds}, with the "
        f"mechanism {result['mechanism']}.",
        "A user is": f"{spent.unit}.",
        **_guarantee(spent),
    }
    if spent.epsilon < math.inf:
        trusted = _trusted([spent.trusted])
        if spent.trusted and (local := result.get("epsilon_total_local")) is not None:
            trusted += f" Without that trust, ε = {rounded(local, ROUND_CEILING)} holds."
        lines["Trusted"], trust = trusted, _trust(result)
        terms = ", ".join(f"{key}={result[key]}" for key in trust.own_keys)
        accountant = trust.accountants[result.get("sampling", "epochs")]
        lines["Accountant"] = f"{accountant}{f' ({terms})' * bool(terms)}."
    lines["Not covered"] = [*spent.not_covered, *coverage.ALWAYS * (spent.epsilon < math.inf)]
    lines["Versions"] = ", ".join(map(" ".join, result["versions"].items()))
    return lines


def _trust(fields: coverage.Fields) -> type[PrivateSum]:
    return trust_model(fields.get("trust", "local"), fields.get("noise") or "independent")


def _finished(folder: Path, settings: coverage.Fields, result: coverage.Fields) -> Spending:
    """Released runs lack `privacy_unit` and `not_covered`, which then follow from the rest."""
    unit = result.get("privacy_unit") or coverage.privacy_unit(settings, None)
    if "repeats" in result:
        unit = "one vector" if result.get("not_private") else "one synthetic vector"
    if "epsilon_total" in result:
        real = "epsilon_total_simulated" if result.get("noise_cohort") else "epsilon_total"
        epsilon, delta = result[real], result["delta_total"]
    else:  # a released estimate, of one report
        epsilon, delta = result["epsilon_per_report"], result["delta_per_report"]
    if (left := result.get("not_covered")) is None:
        raw = read_json(folder / INPUTS)["raw"] if (folder / INPUTS).exists() else {}
        left = coverage.not_covered(result, settings, raw, folder)
    epsilon, adjacency = (
        math.inf if epsilon is None else epsilon,
        result.get("adjacency", "replace"),
    )
    return Spending(
        float(epsilon), float(delta or 0), adjacency, _trust(result).trusted, unit, list(left)
    )


def _unfinished(folder: Path, settings: coverage.Fields) -> Spending:
    """A local run's ledger has what was spent. Any other run never passes its `total_epsilon`."""
    epsilon, delta, party = math.inf, 0.0, trust_model(settings.get("trust", "local")).trusted
    if party is None and (folder / ledger.NAME).exists():
        epsilon, delta = ledger.most_spent(folder / ledger.NAME)
    elif settings.get("total_epsilon") and not settings.get("noise_cohort"):
        epsilon, delta = settings["total_epsilon"], settings["delta"]
    known = {"epsilon_per_report": epsilon, "shortcut": settings.get("shortcut")}
    known["private_noise"] = "system" if settings.get("seed") is None else "seeded"
    left = coverage.not_covered(known, settings, {}, None)
    adjacency, unit = settings.get("adjacency", "replace"), coverage.privacy_unit(settings, None)
    return Spending(epsilon, delta, adjacency, party, unit, left)


def _of_sweep(top: Path) -> Lines:
    """It counts every run against every user, since other files may hold the same people."""
    runs: dict[str, Spending] = {}
    versions: dict[str, Any] = {}
    for folder in sorted((path.parent for path in top.rglob(RECORD)), key=_in_natural_order):
        record, name = read_record(folder), folder.relative_to(top).as_posix()
        if record["command"] not in ("train", "estimate") or not has_work(folder):
            continue
        with _reading(folder):
            if (folder / RESULT).exists():
                result = read_json(folder / RESULT)
                runs[name] = _finished(folder, flat(record["settings"]), result)
                versions |= dict.fromkeys(map(" ".join, result["versions"].items()))
            else:
                runs[f"{name} (unfinished)"] = _unfinished(folder, flat(record["settings"]))
    if not runs:
        raise InputError(f"{top} holds no run that has used any data. Name a run's folder.")
    total = together(list(runs.values()))
    each = [
        f"{name}: {_pair(run)}, {run.adjacency}" if run.epsilon < math.inf else f"{name}: no bound"
        for name, run in runs.items()
    ]
    lines: Lines = {"Runs": each, "A user is": f"{total.unit}.", **_guarantee(total)}
    if bounded := [run for run in runs.values() if run.epsilon < math.inf]:
        if len(bounded) < len(runs):
            lines["The others"] = (
                f"The {len(bounded):,} with a bound add up to {_pair(together(bounded))}. That "
                "holds only while nothing of the rest is shown, or guides a choice."
            )
        lines["Trusted"] = _trusted([run.trusted for run in bounded])
        lines["Accountant"] = (
            "Basic composition: the runs' ε add up, and so do their δ, as if each user were in "
            "every run. Where the runs differ in their adjacency or their users, an add_remove "
            "run counts as 2ε and (1 + e^ε)δ."
        )
    lines["Not covered"] = [*total.not_covered, *coverage.ALWAYS]
    return lines | ({"Versions": ", ".join(versions)} if versions else {})


def _in_natural_order(path: Path) -> list[tuple[int, str]]:
    return [(len(part), part) for part in path.parts]


def together(runs: Sequence[Spending]) -> Spending:
    """What a user who is in all of the `runs` has spent.

    If runs group examples differently, only one example is sure to be one user's in each. To change
    it is to replace that user: to remove them, and then to add another.
    """
    units = {run.unit for run in runs}
    alike = len(units) == 1 and (len(runs) == 1 or not coverage.is_made_up(runs[0].unit))
    removing = alike and all(run.adjacency == "add_remove" for run in runs)
    pairs = [
        (2 * run.epsilon, (1 + math.exp(min(run.epsilon, 700))) * run.delta)
        if run.adjacency == "add_remove" and not removing
        else (run.epsilon, run.delta)
        for run in runs
    ]
    epsilon, delta = map(math.fsum, zip(*pairs, strict=True))
    left = [item for run in runs for item in run.not_covered]
    return Spending(
        *(epsilon, min(1.0, delta), "add_remove" if removing else "replace", None),
        runs[0].unit if alike else "one example, as the runs may group examples differently",
        [item for item in dict.fromkeys(left) if not item.startswith(coverage.SIBLINGS)],
    )


def _pair(spent: Spending) -> str:
    return f"ε = {rounded(spent.epsilon, ROUND_CEILING)}, δ = {rounded(spent.delta, ROUND_CEILING)}"


def _guarantee(spent: Spending) -> Lines:
    if spent.epsilon == math.inf:
        return {"Guarantee": "None: no finite ε is known to hold."}
    rate = best_true_positive_rate(spent.epsilon, spent.delta, FALSE_POSITIVES)
    percent = min(100, math.ceil(1e4 * rate) / 100)
    void = any(item.startswith(coverage.SEEDED) for item in spent.not_covered)
    return {
        "Guarantee": f"{_pair(spent)} for each user in total, {_NEIGHBOURS[spent.adjacency]}."
        + " The noise was seeded, so this is a simulation and protects nobody." * void,
        "It means": f"Take any attack that guesses {_QUESTIONS[spent.adjacency]}, even one that "
        f"knows all the other users' data. At {FALSE_POSITIVES:.0%} false positives, its "
        f"true-positive rate is at most {percent:g}%. A blind guess has {FALSE_POSITIVES:.0%}."
        + " So this ε alone rules out almost nothing."
        * (percent >= 99),
    }


def _trusted(parties: Sequence[str | None]) -> str:
    named = " and ".join(dict.fromkeys(filter(None, parties)))
    first = f"{named[0].upper()}{named[1:]}." if named else "Neither the server nor other users."
    return (
        f"{first} A node is always trusted with its own users' data. In a simulation, one "
        "process holds everyone's."
    )


def _laid_out(title: str, lines: Lines) -> str:
    """Without control characters, which a column's or a folder's name could bring."""
    indent, text = max(map(len, lines)) + 2, [title, ""]
    for label, value in lines.items():
        listed = isinstance(value, list)
        for place, item in enumerate(value if listed else [value]):
            text += textwrap.wrap(
                "".join(c if c.isprintable() else " " for c in str(item)),
                _WIDTH,
                initial_indent=(label * (not place)).ljust(indent) + "- " * listed,
                subsequent_indent=" " * (indent + 2 * listed),
                break_long_words=False,
                break_on_hyphens=False,
            )
    return "\n".join(text) + "\n"
