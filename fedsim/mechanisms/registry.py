"""The mechanisms by name."""

import bisect
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from fedsim.checks import real, whole
from fedsim.errors import InputError, unknown
from fedsim.limits import MAX_K, require_memory
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.blockunit import MAX_BLOCKS, BlockUnit
from fedsim.mechanisms.compressed import CompressedPrivUnitG
from fedsim.mechanisms.controls import ClipOnly, NonPrivate
from fedsim.mechanisms.factors import layout_of
from fedsim.mechanisms.gaussian import Gaussian
from fedsim.mechanisms.kronecker import Kronecker, KroneckerProjUnit
from fedsim.mechanisms.mvu import MVU
from fedsim.mechanisms.normalisations import Complete, Debias, Normalise
from fedsim.mechanisms.privhs import PrivHS
from fedsim.mechanisms.privunit import PrivUnit, PrivUnitG
from fedsim.mechanisms.projections import (
    GaussianMatrix,
    Haar,
    Hadamard,
    SharedHaar,
    SharedHadamard,
)
from fedsim.mechanisms.projunit import ProjUnit
from fedsim.mechanisms.quantized import QuantizedPrivUnitG
from fedsim.mechanisms.rrsc import RRSC, FastRRSC
from fedsim.mechanisms.shortcut import HaarShortcut
from fedsim.mechanisms.sqkr import SQKR

MAX_COST = 4e9
MAX_GROUPS = 1024
_AUTO_SLACK = 1.01

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    """What only some mechanisms take, at the values that change nothing."""

    groups: int = 1
    bits: int = 32
    bias_probability: float = 1e-6
    shortcut: bool = False
    blocks: int = 1
    biases: bool = True


@dataclass(frozen=True)
class Entry:
    """`build` gets name, dim, epsilon and, checked, the `shared` arguments and `options` here."""

    build: Callable[..., Mechanism]
    options: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()  # of k, delta and layout, which every mechanism accepts


def _projunit(projection: Any, normalisation: type[Normalise], compressed: bool = False) -> Entry:
    """One idea with three choices: a projection, a normalisation and an inner mechanism."""

    own = tuple(field.name for field in fields(projection)[2:])

    def build(k: int | None, name: str, dim: int, epsilon: float, **options: Any) -> Mechanism:
        common: dict[str, Any] = {"name": name, "dim": dim, "epsilon": epsilon}

        def inner(size: int) -> PrivUnitG:
            arguments = {**common, "dim": size}
            if options.get("bits", 32) != 32:
                return QuantizedPrivUnitG(**arguments, bits=options["bits"])
            return (CompressedPrivUnitG if compressed else PrivUnitG)(**arguments)

        def compose(k: int) -> ProjUnit:
            return (KroneckerProjUnit if projection is Kronecker else ProjUnit)(
                **common,
                projection=projection(dim, k, *map(options.get, own)),
                normalisation=Complete.for_probability(k, options["bias_probability"])
                if normalisation is Complete
                else normalisation(),
                inner=inner(k + normalisation.extra),
            )

        k = k or _smallest_k(compose, PrivUnitG(**common))
        if k >= dim:
            return inner(dim)
        return HaarShortcut(**common, real=compose(k)) if options.get("shortcut") else compose(k)

    takes = {
        "groups": "groups" in own,
        "bits": not compressed,
        "bias_probability": normalisation is Complete,
        "shortcut": projection is Haar,
    }
    return Entry(build, tuple(filter(takes.get, takes)), ("k", "layout"))


def _smallest_k(compose: Callable[[int], ProjUnit], optimum: Mechanism) -> int:
    """The least k whose predicted error is within 1% of the optimum, or else dim."""
    goal = _AUTO_SLACK * optimum.error
    k = 1 + bisect.bisect_left(range(1, optimum.dim), True, key=lambda k: compose(k).error <= goal)
    if k == optimum.dim:
        log.warning(
            "k=auto: no k below dim=%d comes within 1%% of the optimal error, so %s uses no "
            "projection.", optimum.dim, optimum.name,
        )  # fmt: skip
    return k


MECHANISMS: dict[str, Entry] = {
    "nonprivate": Entry(NonPrivate),
    "clip_only": Entry(ClipOnly),
    "gaussian": Entry(Gaussian, shared=("delta",)),
    "privunit": Entry(PrivUnit),
    "privunitg": Entry(PrivUnitG),
    "comp_privunitg": Entry(CompressedPrivUnitG),
    "projunit": _projunit(Haar, Normalise),
    "projunit_unbiased": _projunit(Haar, Debias),
    "projunit_gaussian": _projunit(GaussianMatrix, Normalise),
    "projunit_corr": _projunit(SharedHaar, Normalise),
    "fastprojunit": _projunit(Hadamard, Normalise),
    "fastprojunit_corr": _projunit(SharedHadamard, Normalise),
    "fastprojunit_unbiased": _projunit(SharedHadamard, Complete),
    "fastprojunit_comp": _projunit(Hadamard, Normalise, compressed=True),
    "privhs": Entry(PrivHS),
    "reprivhs": Entry(lambda **given: PrivHS(**given, repeats=max(1, int(given["epsilon"] / 2)))),
    "sqkr": Entry(SQKR),
    "rrsc": Entry(RRSC),
    "fastrrsc": Entry(FastRRSC),
    "mvu": Entry(MVU, shared=("delta",)),
    "blockunit": Entry(BlockUnit, ("blocks", "biases")),
    "fastprojunit_kron": _projunit(Kronecker, Normalise),
}


def mechanism_names() -> list[str]:
    """The names that `mechanism` knows."""
    return list(MECHANISMS)


def entry(name: str) -> Entry:
    if not isinstance(name, str) or name not in MECHANISMS:
        raise unknown("mechanism", name, MECHANISMS)
    return MECHANISMS[name]


def _checked(name: str, given: dict[str, Any]) -> dict[str, Any]:
    defaults = asdict(Options())
    for option, value in given.items():
        if option not in defaults:
            raise unknown("option", option, ["k", "delta", "max_cost", "layout", *defaults])
        if value != defaults[option] and option not in entry(name).options:
            takers = ", ".join(other for other in MECHANISMS if option in entry(other).options)
            raise InputError(f"{name} has no option {option}. These have it: {takers}.")
    options = Options(**given)
    if options.bits not in (8, 16, 32):
        raise InputError(f"bits must be 8, 16 or 32, not {options.bits!r}.")
    for switch in ("shortcut", "biases"):
        if (value := getattr(options, switch)) not in (True, False):
            raise InputError(f"{switch} must be true or false, not {value!r}.")
    return {
        "shortcut": options.shortcut,
        "bits": int(options.bits),
        "biases": bool(options.biases),
        "blocks": whole("blocks", options.blocks, 1, MAX_BLOCKS),
        "groups": whole("groups", options.groups, 1, MAX_GROUPS),
        "bias_probability": real("bias_probability", options.bias_probability, 1e-100, 0.1),
    }


def mechanism(
    name: str,
    *,
    dim: int,
    epsilon: float = 10.0,
    k: int | str = 1000,
    delta: float = 1e-5,
    max_cost: float = MAX_COST,
    layout: Iterable[Sequence[int]] | None = None,
    **options: Any,
) -> Mechanism:
    """Build a mechanism for vectors of `dim` values, with ε per report.

    `k` (or "auto"), `delta` and `layout` (the shapes of a model's parameters, in order) are unused
    by the mechanisms without them. `max_cost` is the most normal draws that one report may take.
    docs/reference/mechanisms.md says which takes which `options`, such as `groups` and `bits`.
    Bad arguments raise ValueError.
    """
    kind, checked = entry(name), ClipOnly(dim=dim, epsilon=epsilon)
    layout = layout_of([[checked.dim]] if layout is None else layout)
    if (count := sum(map(math.prod, layout))) != checked.dim:
        raise InputError(f"layout holds {count:,} values, but dim is {checked.dim:,}.")
    given = _checked(name, options) | {
        "k": None if isinstance(k, str) and k == "auto" else whole("k (unless auto)", k, 1, MAX_K),
        "delta": real("delta", delta, *((1e-100, 0.5) if "delta" in kind.shared else (0, 1))),
        "layout": layout,
    }
    taken = {key: given[key] for key in kind.shared + kind.options}
    built = kind.build(name=name, dim=checked.dim, epsilon=checked.epsilon, **taken)
    if built.cost > real("max_cost", max_cost, 0, float("inf")):
        raise InputError(
            f"One {name} report at dim={dim:,} and epsilon={epsilon:g} costs {built.cost:.2g} "
            f"normal draws, about {built.cost / 1e9:.2g} s, which is above max_cost={max_cost:.2g}."
            " Raise max_cost, or use fastprojunit or fastrrsc."
        )
    vectors = 12 + 4 * options.get("groups", 1)
    require_memory(4 * vectors * checked.dim, f"{name} at dim={dim:,}", "Use a smaller dim.")
    return built
