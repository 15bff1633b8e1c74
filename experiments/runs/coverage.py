"""What a run's ε is about, and what it leaves out. No sentence here names a path or a user."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fedsim.experiments.runs.folder import SWEEP
from fedsim.experiments.settings import BUILT_IN, HOOKS

Fields = Mapping[str, Any]  # of a result; or settings, by their dotted keys

SEEDED, SIBLINGS = "A seeded run", "The other runs of this sweep"
ALWAYS = (
    "Other uses of the same people's data: every run on them spends ε again, trials and tuning "
    "included.",
    "Being a user: ε hides what a user holds, but not the number of users, or who was asked.",
    "Timing and floating point: the proofs are for real numbers, and for an observer who cannot "
    "time a user's work.",
)
_EXAMPLE = "one example, such as a row. A person with several examples is several users"
_MADE_UP = "a made-up holder of examples that were dealt out. It is no real person"


def privacy_unit(settings: Fields, named: bool | None, deployed: bool = False) -> str:
    """What a user is. `named` tells whether the data gave each example's user, if that is known."""
    if deployed:
        return "all the examples that a node holds under one user id, or else one example"
    if column := settings.get("data.user"):
        return f"all the rows that have one value in the column {column!r}"
    if settings.get("users") is not None:
        return _MADE_UP
    if named:
        return "all the examples that have one user id"
    if named is None and not settings.get("data.name", "").endswith(("mnist", "5k", "cifar10")):
        return "one example, or all those of one user id if the data gave ids"
    if settings.get("data.name") == "text":
        return "one row of a table, or one sequence of a plain text. A person may be several users"
    return _EXAMPLE


def is_made_up(unit: str) -> bool:
    return unit == _MADE_UP


def not_covered(
    result: Fields, settings: Fields, raw: Fields, folder: Path | None, public: int | None = None
) -> list[str]:
    """What is particular to this run, each as "name: reason". `ALWAYS` has the rest.

    `raw` is the schema of the inputs, and `public` the number of test or held-out examples.
    """
    if result["epsilon_per_report"] is None and result.get("epsilon_total") is None:
        return ["Everything: this run added no noise, so the model may show any user's data."]
    found = [*_of_the_noise(result, settings)]
    if "repeats" not in result:
        found += _of_training(result, settings, raw, public)
    elif result.get("not_private"):
        found.append(
            f"The checks: {', '.join(result['not_private'])} come from the raw vectors. ε is that "
            "of the one mean that was saved."
        )
    if folder and any((above / SWEEP).exists() for above in folder.absolute().parents):
        found.append(
            f"{SIBLINGS}: they spent more on the same users, and the choice among "
            "them depends on it. fedsim privacy, given the sweep's folder, adds them up."
        )
    return found


def name_of(item: str) -> str:
    name = item.partition(": ")[0]
    return name[:1].lower() + name[1:]


def _of_the_noise(result: Fields, settings: Fields) -> Iterator[str]:
    if result["private_noise"] == "seeded":
        yield (
            f"{SEEDED}: whoever knows or guesses the seed can remove the noise, so this ε "
            "protects nobody. Train with seed=null."
        )
    if result.get("shortcut"):
        yield (
            "A shortcut: with shortcut=true no real report was made. ε is that of the mechanism "
            "that was imitated."
        )
    if cohort := result.get("noise_cohort"):
        yield (
            f"A shortcut: the result's epsilon_total is that of a federation with noise_cohort="
            f"{cohort:,}. These users have only epsilon_total_simulated."
        )
    own = settings.get("mechanism._target_") not in (None, BUILT_IN)
    if own and not result.get("noise_multiplier"):
        yield (
            "An own mechanism: its ε is only its author's claim, which fedsim has not proved. "
            "fedsim audit can refute such a claim, but never confirm it."
        )


def _of_training(
    result: Fields, settings: Fields, raw: Fields, public: int | None
) -> Iterator[str]:
    count = "" if public is None else f"{public:,} "
    kept = f"inputs.json and its tensors hold {statistics(raw, settings)}"
    if share := settings.get("data.validation"):
        source = "" if settings.get("data.test") else f", and {kept}"
        yield (
            f"The {count}held-out examples: data.validation set {100 * share:g}% of the users "
            f"aside, and treats them as public. The scores are theirs, without noise{source}."
        )
    if not share or settings.get("data.test"):
        scores = "" if share else " The scores are its own, without noise."
        yield f"The test set: it is treated as public, and {kept}.{scores}"
    if (scheme := settings.get("partition.name", "iid")) != "iid":
        yield (
            f"The person behind an example: partition={scheme} deals examples by their label, so "
            "one label can change what many users hold."
        )
    if settings.get("init"):
        yield "The initial weights: what those of init= had learned is still in the model."
    given = result.get("objects") or {}
    if settings.get("encoder") not in (None, "scattering") or settings.get("model.kind") == "hf":
        yield "The pretrained model's own training data: nothing here protects it."
    elif "model" in given or "model.own" in settings:
        yield "The initial weights: whatever the given model had learned before is still in it."
    code = [key for key in HOOKS if settings.get(key) and key != "attack"]
    code += [key for key in ("model", "task") if settings.get(f"{key}._target_")]
    if code := sorted({*code, *given} - {"mechanism", "attack"}):
        yield (
            f"Own code ({', '.join(code)}): it ran beside the data. ε holds if it carries nothing "
            "from one user to another, and reads and sends nothing by itself."
        )
    if hostile := settings.get("hostile"):
        sent = "sent what attack= made" if settings.get("attack") else "may be dishonest"
        yield f"The hostile users: {100 * hostile:g}% of the users {sent}. ε is for the others."
    if result.get("sampling") == "poisson":
        yield (
            "The sizes of the cohorts: ε holds only while the counts of reports and bytes, and "
            "the times, stay secret."
        )
    yield (
        "The operator's own records: the log, the saved test predictions, and parts of result.json "
        "and metrics.csv. Share the model and this statement, and not the run's folder."
    )


def statistics(raw: Fields, settings: Fields) -> str:
    """What was taken from the public examples to prepare inputs, which have the schema `raw`."""
    details = raw.get("details", {})
    sorts = [column["sort"] for column in details.get("columns", ())]
    found = []
    if numbers := len(sorts) - sorts.count("category"):
        found.append(
            f"the exact mean, deviation and quartiles of {_columns(numbers)} of numbers or dates "
            "(a quartile is one example's own value)"
        )
    if categories := sorts.count("category"):
        found.append(
            f"every value of {_columns(categories)} of categories with its share, however rare"
        )
    if settings.get("data.standardize"):
        found.append("the exact mean and deviation of each feature")
    if "range" in details:
        found.append("the range of the pixels")
    if settings.get("model.features.pca"):
        found.append("the mean and the principal components of the features")
        if settings.get("model.features.clusters"):
            found.append("the projection of each example that those were fitted to")
    found.append(
        "the mean and deviation of the targets" if raw.get("scale") else "the set of labels"
    )
    return "; ".join([*found, "and the shape of an example"])


def _columns(count: int) -> str:
    return f"{count:,} column{'s' * (count != 1)}"
