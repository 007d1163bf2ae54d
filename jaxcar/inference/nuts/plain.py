"""NumPyro's NUTS on the public distributions, non-centred. It shares no algebra with the Laplace approximation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import ImproperUniform, biject_to, constraints
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy

from jaxcar.inference.hyperparameters import Setting, all_hyperparameters
from jaxcar.inference.nuts.sampler import Record, Sampler, Schedule, record_block
from jaxcar.inference.quantities import named
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.programs import Program
from jaxcar.runtime.pytree import pytree, static

DEFAULT_WARMUP = 1000

_ACCEPTANCE = 0.85


@pytree
class Plain:
    model: LatentModel
    origin: Any
    """A least-squares guess at the fixed effects."""
    unit: Any
    """The spread of the response on the link scale. Sampling in this unit makes the start independent of it."""
    warmup: int = static()

    def numpyro_model(self) -> None:
        model, coefficients = self.model, self.model.coefficients
        values = [
            numpyro.sample(f"hyperparameter_{k}", each.prior) for k, each in enumerate(all_hyperparameters(model))
        ]
        setting, fixed = Setting.of(model, values), self.origin
        if len(fixed):
            fixed += self.unit * numpyro.sample("fixed", ImproperUniform(constraints.real_vector, (), (len(fixed),)))
        distance = fixed - coefficients.prior_mean
        eta = coefficients.design @ jnp.concatenate([fixed, setting.coefficients])
        effects = []
        for e, (effect, parameters) in enumerate(zip(model.effects, setting.effects, strict=True)):
            parts = zip(effect.distributions(effect, parameters), effect.loadings(parameters), strict=True)
            value: Any = sum(
                numpyro.sample(f"field_{e}_{k}_{j}", field)[:, None] * loading[:, j]
                for k, (field, loading) in enumerate(parts)
                for j in range(len(loading))
            )
            effects.append(value)
            eta += (effect.covariates * value[effect.levels]).sum(1)
        log_likelihood = model.family.log_likelihood(eta, setting.family).sum()
        numpyro.factor("rest", log_likelihood - distance @ coefficients.prior_precision @ distance / 2)
        for name, value in named(model, setting, fixed, effects, eta).items():
            numpyro.deterministic(f"reported_{name}", value)

    def kernels(self) -> tuple[Any, Any]:
        initialise, sample = hmc(functools.partial(potential_energy, self.numpyro_model, (), {}), algo="NUTS")
        return functools.partial(initialise, num_warmup=self.warmup, target_accept_prob=_ACCEPTANCE), sample


def plain_sampler(model: LatentModel, warmup: int) -> Sampler:
    observed, eta = np.asarray(model.family.observed), model.family.initial_eta()
    design = model.coefficients.design[observed, : len(model.coefficients.prior_mean)]
    plain = Plain(model, np.linalg.lstsq(design, eta[observed])[0], np.float64(model.family.max_step() / 4), warmup)
    return Sampler(
        plain,
        lambda generator: jax.device_get(_start(plain, generator.integers(2**31))),
        jax.tree_util.Partial(advance),
    )


@Program
def _start(plain: Plain, seed: Array) -> Any:
    model, hyperparameters = plain.model, all_hyperparameters(plain.model)
    centre = {
        f"hyperparameter_{k}": biject_to(each.prior.support).inv(each.typical) for k, each in enumerate(hyperparameters)
    }
    if len(plain.origin):
        centre["fixed"] = jnp.zeros(len(plain.origin))
    setting = Setting.of(model, [each.typical for each in hyperparameters])
    for e, (effect, parameters) in enumerate(zip(model.effects, setting.effects, strict=True)):
        for k, field in enumerate(effect.distributions(effect, parameters)):
            shape = biject_to(field.support).inverse_shape(field.shape())
            centre |= {f"field_{e}_{k}_{j}": jnp.zeros(shape) for j in range(effect.covariates.shape[1])}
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
        values = constrain_fn(plain.numpyro_model, (), {}, state.z, return_deterministic=True)
        statistics = {
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
            "acceptance_rate": state.accept_prob,
        }
        reported = {
            name.removeprefix("reported_"): value for name, value in values.items() if name.startswith("reported_")
        }
        return state, Record(reported, statistics)

    return record_block(iterate, state, schedule)
