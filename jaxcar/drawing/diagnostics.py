"""Plots that show whether a fit can be trusted."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from scipy.special import bdtr

from jaxcar.drawing.scales import PALETTE, SKY
from jaxcar.errors import InputError

_MARKERS = "osD^vPX"
_MOST_NAMED = 14


def traces(
    chosen: Sequence[tuple[str, np.ndarray]], summary: pd.DataFrame, divergent: np.ndarray, ax: Any
) -> np.ndarray:
    """A panel for each name with its draws, shape (chain, draw). `divergent` lists the draws to mark."""
    if ax is None:
        columns = 1 + (len(chosen) > 4)
        rows = -(-len(chosen) // columns)
        figure = pyplot.figure(figsize=(3 + 4 * columns, 0.8 + 1.5 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(len(chosen))]
        for bottom in ax[-columns:]:
            bottom.set_xlabel("draw")
    axes = np.ravel(ax)
    if len(axes) != len(chosen):
        raise InputError(f"ax has {len(axes)} axes for {len(chosen)} parameters. Give one for each.")
    for panel, (name, chains) in zip(axes, chosen, strict=True):
        for chain, (draws, colour) in enumerate(zip(chains, cycle(PALETTE))):
            panel.plot(draws, color=colour, linewidth=0.5, alpha=0.75, label=f"chain {chain}")
        if divergent.size:
            floor = np.full(divergent.size, 0.04)
            panel.plot(divergent, floor, "k|", transform=panel.get_xaxis_transform(), label="divergence")
        row = summary.loc[[name]].iloc[0]
        panel.set_title(name, loc="left", fontsize="medium")
        panel.set_title(f"R-hat {row['r_hat']:.3f}, ESS {row['ess_bulk']:.0f}", loc="right", fontsize="small")
        panel.margins(x=0)
        panel.spines[["top", "right"]].set_visible(False)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1.15), "borderaxespad": 0.5, "columnspacing": 1}
    key = axes[0].legend(ncols=5, frameon=False, fontsize="small", handlelength=1.2, **place)
    for line in key.get_lines():
        line.set_linewidth(2)
    return axes


def agreement(areas: pd.DataFrame, parameters: pd.DataFrame, seconds: pd.Series, ax: Axes | None) -> Axes:
    """The `difference` and `sd_ratio` between Laplace and NUTS, of each row and each parameter."""
    ax = ax or pyplot.subplots(figsize=(8, 4.8), layout="constrained")[1]
    ax.add_patch(Rectangle((-0.1, 0.9), 0.2, 0.2, color="#ececec", zorder=0, label="within 0.1 sd and 10%"))
    ax.axvline(0, color="#999999", linewidth=0.6, zorder=1)
    ax.axhline(1, color="#999999", linewidth=0.6, zorder=1)
    dots: dict[str, Any] = {"s": 10, "color": "#555555", "alpha": 0.4, "linewidths": 0, "rasterized": len(areas) > 5000}
    ax.scatter(areas["difference"], areas["sd_ratio"], label=f"eta, {len(areas):,} rows", **dots)
    # The legend has room to name only the parameters that are furthest apart.
    distance = np.hypot(parameters["difference"], parameters["sd_ratio"] - 1).to_numpy()
    named = np.isin(np.arange(len(distance)), np.argsort(-distance)[:_MOST_NAMED])
    for (name, row), colour, marker in zip(parameters[named].iterrows(), cycle(PALETTE), cycle(_MARKERS)):
        error = 2 * row["monte_carlo_error"]
        ax.errorbar(row["difference"], row["sd_ratio"], xerr=error, fmt=marker, color=colour, linewidth=1, label=name)
    if not named.all():
        ax.plot(parameters["difference"][~named], parameters["sd_ratio"][~named], "k+", label="other parameters")
    reach = 1.05 * np.abs(ax.get_xlim()).max()
    ax.set(xlim=(-reach, reach), ylabel="posterior sd, Laplace / NUTS", title="Laplace against NUTS")
    ax.set_xlabel("posterior mean, Laplace \N{MINUS SIGN} NUTS, in sds (bars: 2 Monte Carlo errors)")
    if seconds.notna().all():
        ax.set_title("Laplace ({laplace:.1f} s) against NUTS ({nuts:.1f} s)".format(**seconds.to_dict()))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def plot_calibration(table: pd.DataFrame | pd.Series, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the histogram of the probability integral transform (PIT), which is flat if predictions are calibrated.

    A U means that they are too narrow, a hump too wide, and a slope biased (Czado, Gneiting and Held, 2009). Of
    independent rows from a calibrated model, each bar would end in the grey band with probability 0.95 or more.

    Args:
        table: the result of `fit.cross_validate`, or its column `pit`.
        title: in place of the default.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        jc.plot.plot_calibration(fit.cross_validate())
    """
    column = table.get("pit") if isinstance(table, pd.DataFrame) else table
    if not isinstance(column, pd.Series) or not pd.api.types.is_numeric_dtype(column):
        raise InputError("plot_calibration takes the table of fit.cross_validate(), or its column 'pit'.")
    pit = column.dropna().to_numpy(float)
    if not pit.size or pit.min() < -1e-9 or pit.max() > 1 + 1e-9:
        raise InputError("A PIT is a probability. Give at least one value, and all between 0 and 1.")
    rows, bins = len(pit), int(np.clip(np.sqrt(len(pit)), 4, 20))
    counts, edges = np.histogram(pit.clip(0, 1), bins, (0, 1))
    low, high = np.searchsorted(bdtr(np.arange(rows + 1), rows, 1 / bins), [0.025, 0.975])

    ax = ax or pyplot.subplots(figsize=(6.5, 4), layout="constrained")[1]
    ax.bar(edges[:-1], counts, 1 / bins, align="edge", color=SKY, edgecolor="white")
    ax.axhspan(low, high, color="black", alpha=0.12, linewidth=0, label="95% range if calibrated")
    ax.axhline(rows / bins, color="#555555", linewidth=0.8)
    ax.set(xlim=(0, 1), ylim=(0, 1.2 * max(high, counts.max())), ylabel="rows")
    blank = f" ({len(column) - rows:,} more have none)" * (len(column) > rows)
    ax.set_xlabel(f"probability integral transform of {rows:,} rows{blank}")
    ax.set_title("Calibration of left-out predictions" if title is None else title)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper center", frameon=False)
    return ax
