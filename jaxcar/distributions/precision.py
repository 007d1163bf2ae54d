"""The one description of a Gaussian field that the distributions and both engines share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from jax import Array

Parameters = Mapping[str, Any]


class Precision(ABC):
    """A sparse precision matrix Q at unit scale, whose pattern does not depend on its parameters.

    Subclasses are pytrees whose leaves are NumPy arrays outside `jit`. Entries are listed for one triangle and the
    diagonal; repeated entries add up. The nodes of each group sum to zero, and Q is positive definite once any one
    node of each group is held fixed.
    """

    rows: Any
    cols: Any
    groups: Any
    """Each node's sum-to-zero group, counted from 0, or -1 for a free node. A group has two nodes or more."""

    @property
    def size(self) -> int:
        return int(self.groups.shape[0])

    @abstractmethod
    def values(self, parameters: Parameters) -> Array:
        """The entries at `rows` and `cols`. It reads the parameters it needs, such as `rho`, and ignores the rest."""

    @abstractmethod
    def log_det(self, parameters: Parameters) -> Array:
        """The log-determinant of Q in an orthonormal basis of the subspace where the groups sum to zero."""
