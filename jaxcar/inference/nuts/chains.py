"""Runs chains in blocks, with progress, checkpoints and a clean stop at Ctrl-C."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcar.errors import FitWarning
from jaxcar.inference.nuts.checkpoint import Checkpoint
from jaxcar.inference.nuts.sampler import Record, Sampler, Schedule, advance_chains
from jaxcar.inference.options import Options
from jaxcar.inference.storage import DrawStore, thinning_for, values_per_draw
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.backend import accelerator_layout
from jaxcar.runtime.progress import progress_bar
from jaxcar.runtime.workers import Workers

_FEWEST_DRAWS_TO_KEEP = 4


class Chains:
    def __init__(self, model: LatentModel, sampler: Sampler, options: Options, warmup: int, capacity: int) -> None:
        self.sampler, self.options, self.warmup = sampler, options, warmup
        self.workers = Workers(sampler.shared, options.devices)
        self.capacity = int(np.clip(capacity * 4000 // values_per_draw(model), 2, capacity))
        chains = np.arange(options.chains)
        # An accelerator runs its chains as one vectorised program. On a CPU a thread for each is faster.
        self.groups = np.array_split(
            chains, min(len(options.devices), len(chains)) if accelerator_layout() else len(chains)
        )
        generators = [np.random.default_rng([options.seed, chain]) for chain in chains]
        self.seeds = np.array([generator.integers(2**32, size=2, dtype=np.uint32) for generator in generators])
        self.states = _join(self.workers.run(lambda _: [sampler.start(each) for each in generators]), np.stack)
        self.done = 0

        # An empty block compiles the program before several threads ask for it, and shows the records' shapes.
        _, record = self.workers.run(lambda shared: self._advance(shared, self.groups[0], 0))
        self.store = DrawStore(
            options.chains, options.draws, thinning_for(model, options.chains, options.draws), model.family.inverse_link
        )
        self.store.allocate({name: values.shape[2:] for name, values in record.quantities.items()})
        self.statistics = {
            name: np.zeros((options.chains, options.draws), values.dtype) for name, values in record.statistics.items()
        }

    @property
    def kept(self) -> int:
        return max(self.done - self.warmup, 0)

    def _advance(self, shared: Any, group: np.ndarray, count: int) -> tuple[Any, Record]:
        schedule = Schedule(*np.array([self.done, count, self.warmup]), self.capacity)
        states = jax.tree.map(lambda each: each[group], self.states)
        states, record = advance_chains(self.sampler.advance, shared, states, self.seeds[group], schedule)
        return jax.tree.map(np.asarray, states), jax.tree.map(lambda each: np.asarray(each)[:, :count], record)

    def _commit(self, results: list[tuple[Any, Record]], count: int) -> None:
        if self.done >= self.warmup:
            for group, (_, record) in zip(self.groups, results, strict=True):
                for name, values in record.statistics.items():
                    self.statistics[name][group, self.kept : self.kept + count] = values
                for position, chain in enumerate(group):
                    self.store.add(
                        chain, self.kept, {name: values[position] for name, values in record.quantities.items()}
                    )
        self.states = _join([states for states, _ in results], np.concatenate)
        self.done += count

    def _progress(self) -> Any:
        return self.done, self.states, self.statistics, self.store.values, self.store.sums

    def run(self, checkpoint: Checkpoint | None, preconditioner: Any) -> None:
        if checkpoint and (saved := checkpoint.take("progress", self._progress())):
            done, self.states, self.statistics, self.store.values, self.store.sums = saved
            self.done = int(done)

        def save() -> None:
            assert checkpoint is not None
            try:
                checkpoint.save({"preconditioner": preconditioner, "progress": self._progress()})
            except OSError as error:
                message = f"The checkpoint {checkpoint.path} could not be written ({error}). Sampling goes on, and any earlier checkpoint is intact."
                warnings.warn(message, FitWarning, stacklevel=2)

        total = self.warmup + self.options.draws
        try:
            with (
                progress_bar(self.options.progress, "NUTS", "iterations", total, self.done) as bar,
                ThreadPoolExecutor(1) as shelter,
            ):
                while self.done < total:
                    count = min(self.capacity, (self.warmup if self.done < self.warmup else total) - self.done)
                    results = self.workers.map(lambda shared, group: self._advance(shared, group, count), self.groups)  # noqa: B023
                    # Ctrl-C reaches only the main thread, so a block is stored whole or not at all.
                    shelter.submit(self._commit, results, count).result()
                    bar.update(count)
                    if checkpoint and checkpoint.due:
                        save()
        except KeyboardInterrupt:
            if checkpoint:
                save()
            if self.kept < _FEWEST_DRAWS_TO_KEEP:
                raise


def _join(trees: list[Any], join: Any) -> Any:
    return jax.tree.map(lambda *leaves: join(leaves), *trees)
