"""Runs chains in blocks, with progress, checkpoints and a clean stop at Ctrl-C."""

import functools
import math
import operator
import time
from typing import Any

import jax
import numpy as np

from jaxcar.inference.nuts.blocks import Blocks
from jaxcar.inference.nuts.checkpoint import Checkpoint
from jaxcar.inference.nuts.sampler import Record, Sampler, Schedule, advance_chains
from jaxcar.inference.options import Options
from jaxcar.inference.storage import DrawStore, thinning_for
from jaxcar.model.latent import LatentModel
from jaxcar.runtime import hosts
from jaxcar.runtime.interrupts import uninterrupted
from jaxcar.runtime.progress import progress_bar
from jaxcar.runtime.workers import Workers

_FEWEST_DRAWS_TO_KEEP = 4


def chain_groups(options: Options, blocks: Blocks) -> list[np.ndarray]:
    """Each is one vectorised program. They are as few as memory allows, and the devices get equal numbers of them."""
    devices = sum(hosts.gather(len(options.devices)))
    groups = devices * math.ceil(options.chains / (devices * blocks.width))
    return np.array_split(np.arange(options.chains), min(groups, options.chains))


class Chains:
    def __init__(
        self,
        model: LatentModel,
        sampler: Sampler,
        options: Options,
        warmup: int,
        blocks: Blocks,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.checkpoint = checkpoint
        self.sampler, self.options, self.warmup, self.blocks = sampler, options, warmup, blocks
        self.workers = Workers(sampler.shared, options.devices)
        self.groups = chain_groups(options, blocks)
        generators = [np.random.default_rng([options.seed, chain]) for chain in range(options.chains)]
        self.seeds = np.array([generator.integers(2**32, size=2, dtype=np.uint32) for generator in generators])
        self.states = _join(self.workers.run(lambda _: [sampler.start(each) for each in generators]), np.stack)
        self.done = 0

        # An empty block compiles the program before several threads ask for it, and shows the records' shapes.
        _, record = self.workers.run(lambda shared: self._advance(shared, self.groups[0], 0))
        # The thinning follows the memory at hand, and must not differ between hosts or change on resuming.
        thinning = checkpoint and checkpoint.take("thinning", 0)
        thinning = thinning or max(hosts.gather(thinning_for(model, options.chains, options.draws)))
        self.store = DrawStore(options.chains, options.draws, int(thinning), model.family.inverse_link)
        self.store.allocate({name: values.shape[2:] for name, values in record.quantities.items()})
        self.statistics = {
            name: np.zeros((options.chains, options.draws), values.dtype) for name, values in record.statistics.items()
        }

    @property
    def kept(self) -> int:
        return max(self.done - self.warmup, 0)

    def _advance(self, shared: Any, group: np.ndarray, count: int) -> tuple[Any, Record]:
        schedule = Schedule(np.array(self.done), np.array(count), np.array(self.warmup), self.blocks.capacity)
        states = jax.tree.map(lambda each: each[group], self.states)
        states, record = advance_chains(self.sampler.advance, shared, states, self.seeds[group], schedule)
        record = jax.tree.map(lambda each: np.asarray(each)[:, :count], record)
        return jax.tree.map(np.asarray, states), record._replace(quantities=shared.model.trim(record.quantities))

    def _commit(self, results: list[tuple[Any, Record]], count: int) -> None:
        def keep(_: Any, which: int) -> None:
            group, record = self.groups[which], results[which][1]
            for name, values in record.statistics.items():
                self.statistics[name][group, self.kept : self.kept + count] = values
            for position, chain in enumerate(group.tolist()):
                self.store.add(chain, self.kept, jax.tree.map(operator.itemgetter(position), record.quantities))

        if self.done >= self.warmup:
            self.workers.map(keep, range(len(self.groups)))
        self.states = _join([states for states, _ in results], np.concatenate)
        self.done += count

    def _progress(self) -> Any:
        """Views of what has been filled so far."""
        statistics = {name: each[:, : self.kept] for name, each in self.statistics.items()}
        values = {name: each[:, : -(-self.kept // self.store.stride(name))] for name, each in self.store.values.items()}
        return self.done, self.states, statistics, values, self.store.sums

    def _resume(self, checkpoint: Checkpoint) -> None:
        if (saved := checkpoint.take("progress", self._progress())) is None:
            return
        done, self.states, *filled = saved
        self.done = int(done)
        jax.tree.map(np.copyto, list(self._progress()[2:]), filled)

    def run(self, preconditioner: Any) -> None:
        """Ctrl-C ends it without an error, if there are enough draws to describe."""
        checkpoint = self.checkpoint

        def save() -> bool:
            trees = {"preconditioner": preconditioner, "thinning": self.store.thinning, "progress": self._progress()}
            return checkpoint is not None and checkpoint.save(trees)

        if checkpoint:
            self._resume(checkpoint)
        total = self.warmup + self.options.draws
        try:
            with progress_bar(self.options.progress, "NUTS", "iterations", total, self.done) as advance:
                while self.done < total:
                    count = min(self.blocks.length, (self.warmup if self.done < self.warmup else total) - self.done)
                    started = time.monotonic()
                    results = self.workers.map_over_hosts(functools.partial(self._advance, count=count), self.groups)
                    with uninterrupted():  # a block is stored whole or not at all
                        self._commit(results, count)
                    self.blocks.took(count, time.monotonic() - started)
                    advance(count)
                    if checkpoint and (checkpoint.due or self.done == total):
                        save()
        except KeyboardInterrupt as stop:
            save()
            hosts.leave(stop)
            if self.kept < _FEWEST_DRAWS_TO_KEEP:
                raise
        except ConnectionError as error:
            if save() and checkpoint:
                error.add_note(f"The progress is saved in {checkpoint.path}, and the same call resumes from it.")
            raise


def _join(trees: list[Any], join: Any) -> Any:
    return jax.tree.map(lambda *leaves: join(leaves), *trees)
