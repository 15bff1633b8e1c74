"""From a config to the objects that it names, built in or the user's own."""

import inspect
import logging
import math
import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

from fedsim.errors import FedsimError, InputError, own_code
from fedsim.experiments.settings import BUILT_IN, MechanismConfig, literal
from fedsim.mechanisms import registry
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.factors import Layout
from fedsim.mechanisms.foreign import Foreign
from fedsim.privacy.sums import PrivateSum
from fedsim.privacy.terms import Terms
from fedsim.privacy.trust import make_sum, trust_model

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


def build_target(kind: str, node: Mapping[str, Any], offered: Mapping[str, Any]) -> Any:
    """Call `node`'s `_target_` with its other keys, and with what it takes of `offered`."""
    from hydra.utils import instantiate  # for nested targets; it composes nothing

    target = node["_target_"]
    parameters = inspect.signature(resolve_target(kind, target)).parameters
    arguments = {key: value for key, value in node.items() if key != "name"}
    extra = {key: offered[key] for key in offered if key in parameters and key not in arguments}
    try:
        return instantiate(literal(arguments), **extra, _convert_="all")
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
    config: MechanismConfig, dim: int, own: Any = None, layout: Layout | None = None
) -> Mechanism:
    """`own` is a mechanism from Python, or a class or function that builds one."""
    if config.epsilon is None:
        raise InputError("epsilon must be a number, such as 10, not null.")
    if _built_in(config):
        arguments = mechanism_arguments(config)
        sizes = {"dim": dim, "layout": layout}
        built = registry.mechanism(**{"max_cost": config.max_cost, **arguments, **sizes})
    else:
        arguments = {"dim": dim, "epsilon": config.epsilon, "k": config.k, "delta": config.delta}
        if own is None:
            built = build_target("mechanism", config.mechanism, arguments)
        elif callable(own):
            cure = "Pass a fedsim.Mechanism, or a class or function that builds one of dim values."
            with own_code("The mechanism cannot be built", cure):
                taken = inspect.signature(own).parameters
                built = own(**{key: value for key, value in arguments.items() if key in taken})
        else:
            built = own
        if not isinstance(built, Mechanism):
            epsilon = getattr(built, "epsilon", config.epsilon)
            built = Foreign(name=type(built).__name__, dim=dim, epsilon=epsilon, wrapped=built)
    # Only a notice, so that one sweep can cover mechanisms with and without an option.
    for option, default in asdict(registry.Options()).items():
        if option not in arguments and getattr(config, option) != default:
            log.warning("%s has no option %s, and runs without it.", built.name, option)
    return built


def terms_of(config: MechanismConfig, **more: Any) -> Terms:
    """The config's keys that are terms of a sum, with `more`. Refuses those that do not fit.

    That takes in a built-in mechanism, since what a trust model asks of one holds at any size.
    """
    keys = {field.name for field in fields(Terms)} & vars(config).keys()
    terms = Terms(**{key: getattr(config, key) for key in keys} | more)
    kind = trust_model(terms.trust, terms.noise)
    kind.check(terms, None)
    if terms.epsilon is None and "epsilon" in config.mechanism:
        raise InputError("mechanism.epsilon and the total both set the noise. Give one of them.")
    if _built_in(config):
        name = config.mechanism.get("name", "")
        kind.check(terms, registry.mechanism(name, dim=1024, epsilon=1.0, max_cost=math.inf))
    return terms


@contextmanager
def without_notices() -> Iterator[None]:
    """For a sum that is only tried: the one that runs gives the same notices."""
    loggers, silence = [log, logging.getLogger(make_sum.__module__)], logging.Filter("nothing")
    for logger in loggers:
        logger.addFilter(silence)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(silence)


def build_sum(
    config: MechanismConfig,
    dim: int,
    own: Any = None,
    layout: Layout | None = None,
    **terms: Any,
) -> PrivateSum:
    """The config's private sum. `terms` add to its keys, or take their place."""
    return make_sum(
        terms_of(config, **terms),
        dim,
        lambda needed: build_mechanism(replace(config, **needed._asdict()), dim, own, layout),
    )
