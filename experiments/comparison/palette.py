"""The look of each line. A mechanism has the same colour and marker in every plot."""

import colorsys
import itertools
import zlib
from typing import Any

from matplotlib.colors import to_hex

from fedsim.experiments.comparison.charts import BASELINE, Chart
from fedsim.mechanisms.registry import MECHANISMS
from fedsim.privacy.trust import TRUSTS

# In the order of the registry, whose controls come first. Spread out in CIELAB as seen with normal
# sight and with each of the three dichromacies. So many colours are never all easy to tell apart,
# so each also has a marker of its own.
_COLOURS = (
    "#555555", "#a6a6a6", "#eca614", "#00c8cd", "#069a55", "#95c258", "#980cbe", "#1f3f7a",
    "#757b19", "#ee837b", "#4aaeec", "#005ff6", "#007593", "#2a1fff", "#c6399e", "#440f89",
    "#d83802", "#740036", "#e35e4d", "#8b86ff", "#105b29",
)  # fmt: skip
_MARKERS = (*"_|sHopD21x^v<>PX*+", (4, 1, 0), *"dh")
_SPARE = [_COLOURS[place] for place in (11, 2, 4, 14, 10, 16, 15, 20, 19, 6)]  # furthest apart
# Lengths of dashes and spaces, in widths of the line.
_DASHES = ((), (4, 2), (1, 1.5), (6, 1.5, 1, 1.5), (6, 1, 1, 1, 1, 1), (9, 3))


def look(source: str) -> tuple[str, Any]:
    """A colour and a Matplotlib marker. The noise of a trust model is black.

    A mechanism beyond the palette gets both from its name: a star that no other has.
    """
    if source in TRUSTS:
        return "#000000", "8"
    if found := dict(zip(MECHANISMS, zip(_COLOURS, _MARKERS, strict=True), strict=False)).get(
        source
    ):
        return found
    star, hue = divmod(zlib.crc32(source.encode(errors="replace")), 360)
    return to_hex(colorsys.hls_to_rgb(hue / 360, 0.36, 0.6)), (6 + star % 3, 1 + star // 3 % 2, 0)


def styles(chart: Chart) -> dict[str, dict[str, Any]]:
    """The properties of each line, by label.

    Lines that would look alike differ in dashes and fill, and a mechanism's dashes begin at the
    place of its trust model. They differ in colour too, unless colours must tell mechanisms apart.
    Hollow markers stay visible where lines coincide, as those of the best mechanisms do.
    """
    order, lines = [*TRUSTS, None], {series.label: series for series in chart.lines}
    mechanisms = {s.source for s in chart.lines if s.trust not in (None, s.source)}
    spare = itertools.cycle([c for c in _SPARE if c not in {look(m)[0] for m in mechanisms}])
    taken: dict[str, list[int]] = {}
    found = {}
    for series in sorted(lines.values(), key=lambda s: (order.index(s.trust), s.label)):
        colour, marker = look(series.source)
        kin = taken.setdefault(colour, [])
        least = order.index(series.trust) if series.source in mechanisms else 0
        kin.append(variant := max(least, kin[-1] + 1 if kin else 0))
        if len(kin) > 1 and len(mechanisms) < 2 and not chart.scatter:
            colour = next(spare)
        filled = bool(variant % 2) != (series.source in TRUSTS)
        level = series.level and not series.points
        found[series.label] = {
            "color": colour,
            "linestyle": "" if chart.scatter else (0, _DASHES[variant % len(_DASHES)]),
            "linewidth": 1.1 if level else 1.7,
            "marker": "" if level else marker,
            "markersize": 6,
            "markerfacecolor": colour if filled else "none",
        }
        if series.source == BASELINE:
            found[series.label] |= {
                "color": "#777777",
                "linestyle": ":",
                "linewidth": 1.4,
                "marker": "",
            }
    return {label: found[label] for label in lines}
