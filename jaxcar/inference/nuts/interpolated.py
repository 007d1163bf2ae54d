"""The exact posterior, whitened by a factor that is interpolated in theta and kept in float32.

The root only changes the variables. The prior and the likelihood are evaluated exactly, in float64, and the Jacobian
is that of the root as interpolated, so its errors cost acceptance and never accuracy. The independent effect that the
solver eliminates by hand is not interpolated: with large counts it must cancel the field to many digits.
"""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcar.inference.latent import Latent, combine, linear_part, prior_energy, prior_log_det, sum_leading
from jaxcar.inference.nuts.interpolant import Interpolant
from jaxcar.inference.nuts.target import Conditional, Target
from jaxcar.inference.solvers.direct import DirectSolver
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import dot, gather
from jaxcar.sparse.triangular import Frame, Triangular


class Snapshot(NamedTuple):
    mean: Annotated[Array, "nodes"]
    root: Triangular


@pytree
class InterpolatedTarget(Target):
    solver: DirectSolver
    frame: Frame
    interpolant: Interpolant

    guided: ClassVar[bool] = True

    def snapshot_at(self, theta: Array) -> Snapshot:
        (mean, root), features = self.interpolant.series, self.interpolant.features(theta)
        return Snapshot(mean(features), Triangular(*(each(features) for each in root)))

    def workspace(self) -> Array:
        return jnp.zeros_like(self.interpolant.series.root.tiles.mean)

    def refill(self, workspace: Array, theta: Array, needed: Array | bool = True) -> Array:
        tiles, features = self.interpolant.series.root.tiles, self.interpolant.features(theta)
        if (work := self.solver.plan.work).batched:
            return tiles(features)
        real = len(workspace) if work.used is None else work.diagonal + work.used
        return tiles.overwrite(workspace, features, needed * real)

    def condition(self, theta: Array, workspace: Array) -> Conditional:
        model, solver, (setting, linear, site, constant) = self.model, self.solver, self.gaussian_model(theta)
        rows, (nodes, root) = solver.substitute(model, setting, linear, site.weight), self.snapshot_at(theta)
        mean = solver.complete(rows, nodes, site.slope_at(linear.offset))
        tiles = self.refill(workspace, theta)
        log_det = prior_log_det(model, setting, linear) - jnp.log(rows.pivots).sum()
        unused: dict[str, Any] = dict.fromkeys(["offset", "design", "covariates", "loadings"])  # not worth copying
        return Conditional(
            theta=theta,
            setting=setting,
            root=(rows, root._replace(tiles=tiles[:0]), linear._replace(**unused)),
            mean=mean,
            site=site.about(linear_part(model, linear, mean) + linear.offset),
            log_density=constant + log_det / 2 + root._replace(tiles=tiles).log_jacobian(solver.plan),
            workspace=tiles,
        )

    def log_remainder(self, given: Conditional, noise: Array) -> tuple[Array, Latent]:
        (rows, root, linear), plan = given.root, self.solver.plan
        for_nodes, for_cells = jnp.split(noise, [plan.noise_size])
        nodes, auxiliary = root._replace(tiles=given.workspace)(plan, self.frame, for_nodes)
        deviation = self.solver.spread(rows, nodes, for_cells)
        latent = given.mean.plus(deviation.latent)
        log_kernel = self.model.family.log_kernel(given.site.centre + deviation.eta, given.setting.family).sum()
        energy = prior_energy(self.model, given.setting, linear, latent) + auxiliary
        return log_kernel - energy + dot(noise, noise) / 2, latent

    def guide(self, given: Conditional) -> Callable[[Array], Array]:
        """The remainder as if the root were exact, which needs no prior, with eta's deviation in float32."""
        solver, plan = self.solver, self.solver.plan
        (rows, root, _), count = given.root, len(solver.columns)
        own = rows.scale * gather(lax.rsqrt(rows.pivots), solver.cells) if solver.eliminated else rows.scale
        design, own, root, frame = jax.tree.map(_single, (rows.design, own, root, self.frame))
        root = root._replace(tiles=given.workspace)
        touched = gather(solver.columns, solver.cells)

        def log_remainder(noise: Array) -> Array:
            for_nodes, for_cells = jnp.split(_single(noise), [plan.noise_size])
            nodes = root(plan, frame, for_nodes)[0]
            eta = combine(design[count:], nodes[solver.nodes :]) + sum_leading(design[:count] * gather(nodes, touched))
            if solver.eliminated:
                eta += own * gather(for_cells, solver.cells)
            return self.beyond_sites(given, eta.astype(noise.dtype))

        return log_remainder


def _single(values: Array) -> Array:
    return values.astype(jnp.float32) if jnp.issubdtype(values.dtype, jnp.floating) else values
