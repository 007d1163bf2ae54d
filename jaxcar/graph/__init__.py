"""Areas, their ids and their neighbours."""

from jaxcar.graph.core import Graph

__all__ = ["Graph"]
