"""Maps and diagnostic plots. Each takes matplotlib axes as `ax`, or makes its own, and returns them."""

from jaxcar.plot.diagnostics import plot_methods, plot_trace
from jaxcar.plot.maps import plot_map, plot_values

__all__ = ["plot_map", "plot_methods", "plot_trace", "plot_values"]
