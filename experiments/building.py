"""From a config to the objects that it names, built in or the user's own."""

import inspect
import logging
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any, TypeVar

from fedsim.errors import FedsimError, InputError
from fedsim.experiments.settings import BUILT_IN, MechanismConfig, TrustConfig
from fedsim.mechanisms import registry
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.foreign import Foreign
from fedsim.privacy.trust import Terms, Trust, fitting

Config = TypeVar("Config", bound=TrustConfig)

_CLIPPED = {"_target_": BUILT_IN, "name": "clip_only"}

log = logging.getLogger(__name__)


def resolve_target(kind: str, target: str) -> Any:
    try:
        inspect.signature(found := pkgutil.resolve_name(target))
    except Exception as error:
        raise InputError(
            f"The {kind} {target} cannot be imported: {error}. Give "
            "module.Name, with the module in this folder or on PYTHONPATH."
        ) from error
    return found


def build_target(
    kind: str, node: Mapping[str, Any], offered: Mapping[str, Any], instantiate: Callable[..., Any]
) -> Any:
    """Call `node`'s `_target_` with its other keys, and with what it takes of `offered`."""
    target = node["_target_"]
    parameters = inspect.signature(resolve_target(kind, target)).parameters
    arguments = {key: value for key, value in node.items() if key != "name"}
    extra = {key: offered[key] for key in offered if key in parameters and key not in arguments}
    try:
        return instantiate(arguments, **extra)
    except Exception as error:
        cause = error.__cause__ or error
        if isinstance(cause, FedsimError):
            raise cause from None
        hint = f" Its arguments go in +{kind}.NAME=VALUE." if "argument" in str(cause) else ""
        raise InputError(
            f"The {kind} {target} cannot be built: {type(cause).__name__}: {cause}.{hint}"
        ) from error


def mechanism_arguments(config: MechanismConfig) -> dict[str, Any]:
    """The arguments of `fedsim.mechanism`, but for `dim`, without the options that it lacks."""
    node = {key: value for key, value in config.mechanism.items() if key != "_target_"}
    taken = registry.entry(node.get("name", "")).options
    options = {option: getattr(config, option) for option in taken}
    return {"epsilon": config.epsilon, "k": config.k, "delta": config.delta, **options, **node}


def _built_in(config: MechanismConfig) -> bool:
    return (config.mechanism.get("_target_") or BUILT_IN) == BUILT_IN


def build_mechanism(
    config: MechanismConfig, dim: int, instantiate: Callable[..., Any]
) -> Mechanism:
    if config.epsilon is None:
        raise InputError("epsilon must be a number, such as 10, not null.")
    if _built_in(config):
        arguments = mechanism_arguments(config)
        built = registry.mechanism(**{"max_cost": config.max_cost, **arguments, "dim": dim})
    else:
        arguments = {"dim": dim, "epsilon": config.epsilon, "k": config.k, "delta": config.delta}
        built = build_target("mechanism", config.mechanism, arguments, instantiate)
        if not isinstance(built, Mechanism):
            epsilon = getattr(built, "epsilon", config.epsilon)
            built = Foreign(name=type(built).__name__, dim=dim, epsilon=epsilon, wrapped=built)
    # Only a notice, so that one sweep can cover mechanisms with and without an option.
    for option, default in asdict(registry.Options()).items():
        if option not in arguments and getattr(config, option) != default:
            log.warning("%s has no option %s, and runs without it.", built.name, option)
    return built


def terms_of(config: TrustConfig, **more: Any) -> Terms:
    """The config's keys of a trust model, with `more` of its terms. Refuses those that do not fit.

    That takes in a built-in mechanism, since what a trust model asks of one holds at any size.
    """
    keys = {field.name for field in fields(Terms)} & {field.name for field in fields(TrustConfig)}
    terms = Terms(**{key: getattr(config, key) for key in keys}, **more)
    fitting(terms)
    if terms.epsilon is None and "epsilon" in config.mechanism:
        raise InputError("mechanism.epsilon and the total both set the noise. Give one of them.")
    if _built_in(config):
        name = config.mechanism.get("name", "")
        fitting(terms, registry.mechanism(name, dim=1024, epsilon=1.0, max_cost=math.inf))
    return terms


def build_trust(
    config: Config, terms: Terms, dim: int, instantiate: Callable[..., Any]
) -> tuple[Trust, Config]:
    """The trust model, and the config from which `build_mechanism` gives its users' mechanism."""
    if (report := fitting(terms).report(terms)) is None:
        unused = asdict(registry.Options())
        sending = replace(config, mechanism=dict(_CLIPPED), epsilon=1.0, **unused)
    else:
        sending = replace(config, epsilon=report.epsilon, delta=report.delta)
    mechanism = build_mechanism(sending, dim, instantiate)
    if report and terms.total_epsilon and not 0.99 <= mechanism.epsilon / report.epsilon <= 1:
        raise InputError(
            f"total_epsilon needs epsilon={report.epsilon:g} per report, but {mechanism.name} has "
            f"{mechanism.epsilon:g}. Let it take an argument epsilon, or drop total_epsilon."
        )
    if report and terms.total_epsilon and mechanism.delta > report.delta:
        raise InputError(
            f"total_epsilon needs delta={report.delta:g} per report, but {mechanism.name} has "
            f"{mechanism.delta:g}. Set the run's delta, and not the mechanism's own."
        )
    return fitting(terms, mechanism)(terms, mechanism), sending
