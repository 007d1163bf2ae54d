"""The state of a run, in one file that is replaced atomically."""

import hashlib
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcar import __version__
from jaxcar.errors import InputError
from jaxcar.io.atomic import atomic_path
from jaxcar.model.latent import LatentModel

SECONDS_BETWEEN_SAVES = 20.0


def fingerprint(model: LatentModel, *options: object) -> str:
    """Everything that decides the draws."""
    digest = hashlib.sha256(repr((__version__, options)).encode())
    computed = [(effect.precisions, effect.hyperparameters) for effect in model.effects]
    given = (
        model.coefficients,
        model.family,
        model.family_hyperparameters,
        [(e.levels, e.covariates) for e in model.effects],
    )
    # Scale factors and the like may differ in their last digits when the run resumes on another machine.
    for tree, precision in ((computed, np.float32), (given, np.float64)):
        for leaf in map(np.asarray, jax.tree.leaves(tree)):
            with np.errstate(over="ignore"):
                digest.update(
                    repr(leaf.shape).encode() + leaf.astype(precision if leaf.dtype.kind == "f" else np.int64).tobytes()
                )
    return digest.hexdigest()


class Checkpoint:
    """Holds the leaves of named pytrees, so reading one takes a tree of the same shape."""

    def __init__(self, path: Path, identity: str) -> None:
        self.path, self._identity = path, identity
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES
        self._arrays = self._read() if path.exists() else {}

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                if str(archive["identity"]) == self._identity:
                    return dict(archive)
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path} is not a checkpoint, or is damaged ({error}). Delete it to start again, or choose another path."
            ) from None
        raise InputError(
            f"The checkpoint {self.path} comes from a run with other data, options or another version of jaxcar, so "
            "this run cannot resume it. Restore those to resume, or delete the checkpoint to start again."
        )

    def take(self, name: str, like: Any) -> Any:
        """The saved tree, or None if the run is new."""
        if f"{name}_0" not in self._arrays:
            return None
        structure = jax.tree.structure(like)
        return structure.unflatten([self._arrays.pop(f"{name}_{k}") for k in range(structure.num_leaves)])

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, trees: dict[str, Any]) -> None:
        started = time.monotonic()
        arrays = {f"{name}_{k}": leaf for name, tree in trees.items() for k, leaf in enumerate(jax.tree.leaves(tree))}
        with atomic_path(self.path) as temporary, open(temporary, "wb") as file:
            np.savez(file, identity=self._identity, **arrays)
        # A large file is saved less often, to take under a tenth of the time.
        self._due = time.monotonic() + max(SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - started))
