"""What `epochs=auto` makes of the keys that the caller has left alone."""

from collections.abc import Collection, Mapping
from typing import Any

from fedsim.experiments.settings import AUTO, flat

_RECIPE = {
    "cohort": AUTO,
    "optimizer.name": AUTO,
    "optimizer.lr": AUTO,
    "optimizer.momentum": 0.8,
    "optimizer.schedule": "linear",
    "optimizer.average": 0.0,
}
# A language model's adapters start with short gradients, and the noise follows the clip. A
# classifier cannot have it: if all of its gradients are clipped, the commonest class wins.
_ADAPTER_CLIP = 0.01


def settle_head(
    settings: dict[str, Any], named: Collection[str], unchosen: Collection[str], began_so: bool
) -> None:
    """`+experiment=head` has one report a user, unless a trusted party makes more of use.

    `unchosen` are the keys that still have the preset's value. `began_so` is for a run that is in
    its folder with a number of epochs, and goes on as it began.
    """
    local = settings["total_epsilon"] is not None and settings["trust"] == "local"
    exact = settings["mechanism"].get("name") == "nonprivate" and "epsilon" not in named
    unbudgeted = settings["total_epsilon"] is None and not exact
    if settings["epochs"] == AUTO and (
        local or ("epochs" in unchosen and (unbudgeted or began_so))
    ):
        settings["epochs"] = 1
    if "noise" in unchosen and (settings["epochs"] != AUTO or settings["trust"] != "central"):
        settings["noise"] = "independent"


def recipe_keys(
    settings: Mapping[str, Any], named: Collection[str], built_in: Mapping[str, Any]
) -> dict[str, Any]:
    """By dotted key, what the recipe sets. A value that is not `built_in` is the caller's."""
    now = flat(settings)
    given = {*named, *(key for key, value in built_in.items() if now[key] != value)}
    if "optimizer" in named:
        given.add("optimizer.name")
    if "optimizer.lr" in given and now["optimizer.lr"] != AUTO:  # it was meant for these
        given |= {"optimizer.name", "optimizer.momentum", "clip"}
    adapts_language = now.get("model.lora") and now.get("task.name") == "next_token"
    recipe = _RECIPE | ({"clip": _ADAPTER_CLIP} if adapts_language else {})
    return {key: value for key, value in recipe.items() if key not in given}
