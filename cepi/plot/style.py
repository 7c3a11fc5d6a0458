"""What all figures share: axes, colours and safe labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from cepi.errors import import_extra

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
COLOUR_MAP = "viridis"


def axis(ax: Any) -> Any:
    """The given axis, or one on a new figure."""
    return ax if ax is not None else import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def text(name: object) -> str:
    """A user's name as a label that matplotlib neither reads as mathematics nor hides."""
    label = str(name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def line_style(index: int) -> dict[str, str]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index // len(COLOURS) % len(DASHES)]}


def heat_map(ax: Any, across: Any, up: Any, values: Any, labels: tuple[str, str, str], log: bool = False) -> Any:
    """Draw ``values[across, up]`` with a colour bar; `labels` name the two axes and the values."""
    shown = np.ma.masked_less_equal(values, 0) if log else np.asarray(values)
    mesh = ax.pcolormesh(
        across, up, shown.T, shading="nearest", cmap=COLOUR_MAP, norm="log" if log else None, rasterized=True
    )
    ax.set(xlabel=text(labels[0]), ylabel=text(labels[1]))
    ax.figure.colorbar(mesh, ax=ax, label=text(labels[2]))
    return mesh
