"""Response families, one a file."""

from jaxcar.model.families.base import Family

__all__ = ["Family"]
