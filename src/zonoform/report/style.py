"""Colours, axes and text, as all plots share them. Matplotlib is imported on first use."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from zonoform.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.tri import Triangulation

# From the palette of Okabe and Ito, whose colours stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
INK, GREY, MASKED = "#1a1a1a", "#767676", "#bdbdbd"
LONGEST_NAME = 60
_TEX = {ord(sign): rf"\symbol{{{ord(sign)}}}" for sign in "\\{}$&#^_%~"}


def axes(ax: Any, size: tuple[float, float] = (6.4, 3.8)) -> Axes:
    """`ax`, or the axes of a new pyplot figure of `size` inches."""
    return panels(ax, 1, size)[0]


def panels(
    ax: Any, count: int, size: tuple[float, float], stacked: bool = False, layout: str | None = None
) -> list[Axes]:
    """The `count` axes in `ax`, or those of a new pyplot figure in which each takes `size` inches."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        rows, columns = (count, 1) if stacked else (1, count)
        inches, gaps = (columns * size[0], rows * size[1]), {"wspace": 0.06}
        ax = plt.subplots(rows, columns, figsize=inches, layout=layout or "constrained", gridspec_kw=gaps)[1]
    found = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(found) != count or not all(isinstance(item, Axes) for item in found):
        raise InputError(f"ax must hold {count} Matplotlib Axes, one for each panel, got {ax!r:.80}. Or leave it out.")
    return found


def finish(ax: Axes, xlabel: str, ylabel: str, legend: int = 0, heading: str = "") -> Axes:
    """Label `ax`, and put a legend of so many columns above it, where it hides no data, under any `heading`."""
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(wrapped(ylabel, 40)))
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        spacing: dict[str, Any] = {
            "columnspacing": 1.1,
            "handlelength": 1.4,
            "handletextpad": 0.5,
            "borderaxespad": 0.0,
        }
        # Above the factor that Matplotlib may write over the vertical axis.
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1.04)}
        title: dict[str, Any] = {"title": literal(heading), "alignment": "left", "title_fontsize": "medium"}
        ax.legend(ncols=legend, frameon=False, fontsize="small", **title, **place, **spacing)
    return ax


def short_dates(ax: Axes) -> None:
    """Label a horizontal axis of dates so that the labels do not run together."""
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]


def shades(count: int) -> list[str]:
    """Blues for `count` nested sets, from the innermost, which is darkest."""
    from matplotlib import colormaps, colors

    tones = np.linspace(0.22, 0.55, count)[::-1] if count > 1 else [0.3]
    return [colors.to_hex(colormaps["Blues"](tone)) for tone in tones]


def literal(text: str) -> str:
    """`text` such that Matplotlib draws it as it stands, and never reads it as mathematics or TeX."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return text.translate(_TEX)
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def short(name: object, most: int = LONGEST_NAME) -> str:
    """A name from a file as one printable line of at most `most` characters."""
    text = str(name)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[len(text) - (most - most // 2 - 1) :]}"
    return "".join(sign if sign.isprintable() else " " for sign in text)


def wrapped(text: str, width: int) -> str:
    """`text` with its long lines broken, so that it stays on the figure."""
    return "\n".join(line if len(line) <= width else textwrap.fill(line, width) for line in text.split("\n"))


def with_units(name: str, units: str | None) -> str:
    """An axis label."""
    return f"{name} ({short(units, 24)})" if units else name


def percent(share: float) -> str:
    """A level as the user wrote it: `99.5%`."""
    return f"{100 * float(share):.6g}%"


def number(value: float, digits: int = 3) -> str:
    """A measured value to so many digits, without an exponent where it is of everyday size."""
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - int(np.floor(np.log10(abs(value)))))}f}"


# One Matplotlib `Axes`, or an array of them where a plot has several panels.
Panels: TypeAlias = Any
# A Matplotlib `Triangulation`, `(x, y, triangles)` or `(x, y)`.
Mesh: TypeAlias = "Triangulation | Sequence[ArrayLike]"
# Node numbers `(elements, 3 or 4)` for all samples, or a sequence with such an array for each.
Faces: TypeAlias = ArrayLike | Sequence[ArrayLike]
