"""NumPyro's NUTS on the joint density, non-centred. It uses no solver, and so checks those that do."""

import functools
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcar.arrays import Floats
from jaxcar.inference.latent import Latent, linear_part, log_prior, quantities
from jaxcar.inference.nuts.sampler import Record, Sampler, Schedule, record_block
from jaxcar.model.latent import LatentModel, Setting
from jaxcar.runtime.programs import Program
from jaxcar.runtime.pytree import pytree, static

DEFAULT_WARMUP = 1000

_ACCEPTANCE = 0.85

Position = dict[str, Array]


@pytree
class Plain:
    model: LatentModel
    origin: Annotated[Floats, "fixed"]
    """A least-squares guess at the fixed effects."""
    unit: Annotated[Floats, ""]
    """The spread of the response on the link scale. Sampling in this unit makes the start independent of it."""
    warmup: int = static()

    def unpack(self, position: Position) -> tuple[Setting, Latent, Array]:
        """The hyperparameters, the latent variables, and the log prior density of the first."""
        model, values, log_jacobian = self.model, [], jnp.zeros(())
        for k, each in enumerate(model.hyperparameters):
            free = position[f"hyperparameter_{k}"]
            values.append(each.prior.constrain(free))
            log_jacobian += jnp.sum(each.prior.log_jacobian(free, values[-1]))
        fields = tuple(
            tuple(
                precision.embed(jnp.stack([position[f"field_{e}_{k}_{j}"] for j in range(effect.slopes)]))
                for k, precision in enumerate(effect.precisions)
            )
            for e, effect in enumerate(model.effects)
        )
        latent = Latent(fields, position["fixed"] * self.unit + self.origin)
        return model.setting(values), latent, model.log_prior(values) + log_jacobian

    def potential(self, position: Position) -> Array:
        model, (setting, latent, log_hyperprior) = self.model, self.unpack(position)
        linear = model.linear(setting)
        log_likelihood = model.family.log_likelihood(linear_part(model, linear, latent) + linear.offset, setting.family)
        return -(log_hyperprior + log_prior(model, setting, linear, latent) + log_likelihood.sum())

    def kernels(self) -> tuple[Any, Any]:
        import numpyro  # noqa: F401  (first: see jaxcar.runtime.lazy)
        from numpyro.infer.hmc import hmc

        initialise, sample = hmc(self.potential, algo="NUTS")
        return functools.partial(initialise, num_warmup=self.warmup, target_accept_prob=_ACCEPTANCE), sample


def plain_sampler(model: LatentModel, warmup: int) -> Sampler:
    observed, eta = np.asarray(model.family.observed), model.family.initial_eta()
    design = model.coefficients.design[observed, : model.fixed]
    plain = Plain(model, np.linalg.lstsq(design, eta[observed])[0], np.array(model.family.max_step() / 4), warmup)
    return Sampler(
        plain,
        lambda generator: jax.device_get(_start(plain, generator.integers(2**31))),
        jax.tree_util.Partial(advance),
    )


@Program
def _start(plain: Plain, seed: Array) -> Any:
    centre = {"fixed": jnp.zeros(len(plain.origin))}
    for k, each in enumerate(plain.model.hyperparameters):
        centre[f"hyperparameter_{k}"] = each.prior.unconstrain(each.typical)
    for e, effect in enumerate(plain.model.effects):
        for k, precision in enumerate(effect.precisions):
            centre |= {f"field_{e}_{k}_{j}": jnp.zeros(precision.dimension) for j in range(effect.slopes)}
    flat, unflatten = ravel_pytree(centre)
    key = jax.random.PRNGKey(seed)
    position = unflatten(flat + jax.random.uniform(key, flat.shape, minval=-0.5, maxval=0.5))
    return plain.kernels()[0](position, rng_key=key)._replace(rng_key=None)


def advance(plain: Plain, state: Any, key: Array, schedule: Schedule) -> tuple[Any, Record]:
    initialise, sample = plain.kernels()
    initialise(state.z, rng_key=key)  # it sets up `sample`; its result is never computed

    def iterate(state: Any, iteration: Array) -> tuple[Any, Record]:
        seeded = state._replace(
            rng_key=jax.random.fold_in(key, iteration), adapt_state=state.adapt_state._replace(rng_key=key)
        )
        new = sample(seeded)
        state = new._replace(rng_key=None, adapt_state=new.adapt_state._replace(rng_key=state.adapt_state.rng_key))
        statistics = {
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
            "acceptance_rate": state.accept_prob,
            "energy": state.energy,
        }
        return state, Record(quantities(plain.model, *plain.unpack(state.z)[:2]), statistics)

    return record_block(iterate, state, schedule)
