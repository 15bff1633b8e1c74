"""The colour and the marker of each mechanism, the same in every plot, and the style of a line."""

import colorsys
import zlib
from dataclasses import dataclass

from fedsim.experiments.comparison.charts import Chart
from fedsim.experiments.comparison.runs import TRUSTS

Marker = str | tuple[int, int, int]

# Spread out in CIELAB as seen with normal sight and with each of the three dichromacies. The first
# ten, which meet in the paper's training figure or in a comparison of trust, are furthest apart.
# So many colours are never all easy to tell apart, so each also has a marker of its own.
_STYLES: dict[str, tuple[str, Marker]] = {
    "central": ("#000000", "8"),  # clipped updates, to which the server adds the noise
    "nonprivate": ("#555555", "_"),
    "clip_only": ("#a6a6a6", "|"),
    "fastprojunit_corr": ("#005ff6", "v"),
    "gaussian": ("#eca614", "s"),
    "privunitg": ("#069a55", "o"),
    "privhs": ("#c6399e", "P"),
    "fastprojunit": ("#4aaeec", "^"),
    "sqkr": ("#d83802", "*"),
    "reprivhs": ("#440f89", "X"),
    "blockunit": ("#105b29", "h"),
    "mvu": ("#8b86ff", "d"),
    "projunit": ("#980cbe", "D"),
    "comp_privunitg": ("#95c258", "p"),
    "projunit_corr": ("#ee837b", "x"),
    "privunit": ("#00c8cd", "H"),
    "projunit_unbiased": ("#1f3f7a", "2"),
    "projunit_gaussian": ("#757b19", "1"),
    "fastprojunit_unbiased": ("#007593", "<"),
    "fastprojunit_comp": ("#2a1fff", ">"),
    "rrsc": ("#740036", "+"),
    "fastrrsc": ("#e35e4d", (4, 1, 0)),
}
_WITHOUT_OWN_NOISE = ("central", "nonprivate", "clip_only")
_SPARE = [colour for colour, _ in list(_STYLES.values())[3:15]]
# Lengths of dashes and spaces, in widths of the line.
_DASHES = ((), (4, 2), (1, 1.5), (6, 1.5, 1, 1.5), (6, 1, 1, 1, 1, 1), (9, 3))


@dataclass(frozen=True)
class Style:
    """Hollow markers stay visible where lines coincide, as those of the best mechanisms do."""

    colour: str
    marker: Marker | None
    dashes: tuple[float, ...] | None  # None for points without a line
    filled: bool = False


def colour(mechanism: str) -> str:
    """A `#rrggbb` colour. A user's own mechanism gets one from its name."""
    if mechanism in _STYLES:
        return _STYLES[mechanism][0]
    channels = colorsys.hls_to_rgb(_digest(mechanism) % 360 / 360, 0.36, 0.6)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)


def marker(mechanism: str) -> Marker:
    """A Matplotlib marker. A user's own mechanism gets a star that no built-in one has."""
    if mechanism in _STYLES:
        return _STYLES[mechanism][1]
    digest = _digest(mechanism) // 360
    return 6 + digest % 3, 1 + digest // 3 % 2, 0


def styles(chart: Chart) -> dict[str, Style]:
    """By label. The lines of one mechanism differ in dashes and fill, and a shuffled one is dashed.

    If a chart has one mechanism only, colours are free to tell its further lines apart.
    """
    order = [*TRUSTS, None]
    lines = sorted({s.label: s for s in chart.lines}.values(), key=lambda s: order.index(s.trust))
    mechanisms = {series.mechanism for series in lines}
    compared = mechanisms.difference(_WITHOUT_OWN_NOISE) or mechanisms & {"central"} or mechanisms
    free = [each for each in _SPARE if each not in map(colour, mechanisms)]
    found = {}
    for series in lines:
        name, shuffled = series.mechanism, series.trust == "shuffle"
        # By label, so that a line looks the same in every chart.
        kin = sorted((s.trust == "shuffle", s.label) for s in lines if s.mechanism == name)
        place = variant = kin.index((shuffled, series.label))
        if kin[-1][0]:  # the shuffled lines take the odd variants
            variant = 2 * (place - shuffled * sum(not each for each, _ in kin)) + shuffled
        found[series.label] = Style(
            [colour(name), *free][place % (1 + len(free))] if compared == {name} else colour(name),
            None if series.level and not series.points else marker(name),
            None if chart.named else _DASHES[variant % len(_DASHES)],
            filled=bool(variant % 2) != (name == "central"),
        )
    return found


def _digest(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace"))
