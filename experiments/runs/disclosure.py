"""What may be shared of a training run's folder. Every field, column and file has a class here."""

from collections.abc import Mapping
from enum import Enum
from typing import Any


class Disclosure(Enum):
    COVERED = "depends on users' data only through what ε covers"
    PUBLIC = "follows from the settings, the test set and the number of users"
    OPERATOR = "may show something of a user that ε does not cover"


# The fields of result.json, the columns of metrics.csv, and the files. A name that is both a field
# and a column has one class.
_NAMES = {
    Disclosure.COVERED: """
        accuracy validation_accuracy loss validation_loss clip reports dropped bytes_up
        lost_rounds baseline standard_errors subgroups user_spread
        model.safetensors checkpoint.safetensors adapter learning_curve.png
    """,
    Disclosure.PUBLIC: """
        format command versions task metrics objective objects public_data server_only
        privacy_unit not_covered positive_class
        mechanism dim k report_bytes shortcut adaptive_clip private_noise default_seed
        users cohort round epoch epochs rounds planned_rounds complete learning_rate bytes_down
        trust adjacency sampling delta total_epsilon noise_multiplier noise_cohort
        noise nodes colluding secure_bits reports_per_user bytes_per_user
        epsilon_per_report delta_per_report most_reports_per_user epsilon_total delta_total
        epsilon_total_at_delta epsilon_total_local epsilon_total_simulated
        run.json inputs.json inputs.safetensors fixed.safetensors ledger.sqlite .hydra .lock
    """,
    # result.json and metrics.csv are here for some of their parts. The other parts may be shared.
    Disclosure.OPERATOR: """
        gradients blank_updates seconds seconds_per_round
        result.json metrics.csv tensorboard train.log shuffler.safetensors user_states.sqlite
        noise.safetensors predictions.csv .given.json .users.json
    """,
}
# What would tell of a secret choice of users, by the setting that makes one.
_SECRET_CHOICE = {
    ("sampling", "poisson"): "reports dropped bytes_up bytes_down lost_rounds",
    ("trust", "shuffle"): "bytes_down",  # frozen weights go to a node when it is first asked
}


def classes(result: Mapping[str, Any]) -> dict[str, Disclosure]:
    """The class of each name, for the run that has this `result`. Share nothing that has none."""
    scores = [prefix + name for name in result.get("metrics", ()) for prefix in ("", "validation_")]
    found = dict.fromkeys(scores, Disclosure.COVERED)
    found |= {name: kind for kind, names in _NAMES.items() for name in names.split()}
    for (key, value), names in _SECRET_CHOICE.items():
        if result.get(key) == value:
            found |= dict.fromkeys(names.split(), Disclosure.OPERATOR)
    return found


def server_only(result: Mapping[str, Any]) -> list[str]:
    return [name for name, kind in classes(result).items() if kind is Disclosure.OPERATOR]
