"""Compile the hot programs with XLA's GPU back end, and count what a card would have to do.

    python -m benchmarks.gpu --data FOLDER                      # BYM2 on spain, for an A100 and a T4
    python -m benchmarks.gpu --map spain_lung_panel --interaction 'icar(id):rw1(year)' --programs step

It needs JAX's CUDA wheels, but no GPU. Where there is one, it also times fits on it and on the CPU.
"""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import jaxcar as jc
from benchmarks import maps
from benchmarks.contenders import simulate
from benchmarks.launches import count_launches
from benchmarks.task import Task
from jaxcar import sparse
from jaxcar.inference.batches import working_bytes
from jaxcar.inference.hyperparameters import dimension
from jaxcar.inference.laplace.points import start_batch, step_batch
from jaxcar.inference.nuts.blocks import chain_bytes
from jaxcar.inference.nuts.preconditioned import preconditioned_sampler
from jaxcar.inference.nuts.preconditioner import Preconditioner
from jaxcar.inference.nuts.sampler import Schedule, advance_chains
from jaxcar.inference.nuts.snapshots import blank_target
from jaxcar.inference.nuts.target import Target
from jaxcar.inference.sites import initial_sites
from jaxcar.inference.solvers import choose_solver
from jaxcar.model.build import build_model

_CARD = """
platform_name: "CUDA"  device_description_str: "{}"
gpu_device_info {{
  threads_per_warp: 32  threads_per_block_limit: 1024  fpus_per_core: 64  shared_memory_per_block: 49152
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  {}
}}"""
CARDS = {
    "A100": """cuda_compute_capability { major: 8 }  core_count: 108  clock_rate_ghz: 1.41
        threads_per_core_limit: 2048  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
        l2_cache_size: 41943040  memory_bandwidth: 1555200000000  device_memory_size: 42331013120""",
    "T4": """cuda_compute_capability { major: 7 minor: 5 }  core_count: 40  clock_rate_ghz: 1.59
        threads_per_core_limit: 1024  shared_memory_per_block_optin: 65536  shared_memory_per_core: 65536
        l2_cache_size: 4194304  memory_bandwidth: 320000000000  device_memory_size: 15800000000""",
}
ROUTINES = {
    "factor": lambda factor, _: sparse.cholesky(factor.plan, factor.values).tiles,
    "solve": lambda factor, vector: factor.solve(vector),
    "inverse": lambda factor, _: factor.selected_inverse(),
}
PROGRAMS = *ROUTINES, "step", "step_32", "chain", "chain_64"
Call = tuple[Callable[..., Any], tuple[Any, ...]]


def _call(name: str, model: Any, solver: Any) -> Call:
    """The program and its arguments. A number after the name is the size of a batch."""
    name, _, batch = name.partition("_")
    theta, sites = np.zeros(dimension(model)), initial_sites(model.family)

    def stacked(tree: Any) -> Any:
        return jax.tree.map(lambda each: np.broadcast_to(each, (int(batch or 1), *np.shape(each))), tree)

    if name in ROUTINES:
        plan = solver.plan
        tiles = np.zeros((plan.tile_count, plan.width, plan.width))
        return ROUTINES[name], (sparse.Factor(plan, np.ones(len(plan.rows)), tiles), np.zeros(plan.size))
    if name == "step":
        searches = start_batch([sites] * int(batch or 1))
        return step_batch, (model, solver, stacked(theta), searches, np.float64(0.01), sites)
    target = Target.of(model, solver, Preconditioner.blank(model))
    sampler = preconditioned_sampler(blank_target(target) or target)
    states, seeds = stacked((sampler.start(np.random.default_rng(0)), np.zeros(2, np.uint32)))
    return advance_chains, (sampler.advance, sampler.shared, states, seeds, Schedule(*np.array([0, 10, 100]), 10))


def _compile(card: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    described = _CARD.format(card, CARDS[card])
    device = topologies.get_topology_desc(platform="cuda", target_config=described, topology="1x1x1").devices[0]
    placed = jax.NamedSharding(jax.sharding.Mesh([device], ("card",)), jax.P())
    types = jax.tree.map(jax.typeof, arguments)
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=placed), types)
    return jax.jit(function).lower(*shapes).compile()


def print_counts(task: Task, cards: list[str], programs: list[str]) -> None:
    table, graph = maps.load(task)
    model, _ = build_model(data=table, graph=graph, **maps.model(task))
    solver = choose_solver(model)
    print(f"{task.map}, {solver.name} solver, JAX {jax.__version__}")
    point, chain = working_bytes(model, solver) / 1e9, chain_bytes(model, solver) / 1e9
    print(f"A batch allows {point:.3f} GB for each point, and {chain:.3f} GB for each chain.\n")
    print("| program | card | launches | host waits | device memory, GB | compilation, CPU s |\n" + "|---" * 6 + "|")
    for name in programs:
        if name in ROUTINES and not hasattr(solver, "plan"):
            continue
        call = _call(name, model, solver)
        for card in cards:
            began = time.process_time()
            compiled = _compile(card, *call)
            seconds, memory = time.process_time() - began, compiled.memory_analysis()
            size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
            launches, waits = count_launches(compiled.as_text())
            print(f"| {name} | {card} | {launches} | {waits} | {size / 1e9:.3f} | {seconds:.0f} |", flush=True)


def print_times(task: Task, devices: list[str]) -> None:
    table, graph = maps.load(task)
    print("\n| method | device | first fit, s | second fit, s |\n" + "|---" * 4 + "|")
    for method in ("laplace", "nuts"):
        for device in devices:
            seconds = []
            for _ in range(2):
                began = time.perf_counter()
                jc.fit(data=table, graph=graph, method=method, device=device, **maps.model(task))
                seconds.append(time.perf_counter() - began)
            kind = jax.devices(device)[0].device_kind
            print(f"| {method} | {kind} | {seconds[0]:.1f} | {seconds[1]:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gpu", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--data", default=os.environ.get("JAXCAR_TEST_DATA"), help="a folder for each map (default: JAXCAR_TEST_DATA)")
    add("--map", default="spain")
    add("--interaction", default="", help="for a panel, the term beside bym2(id) + rw1(year)")
    add("--simulate", metavar="FOLDER", help="for a map without counts, where to keep simulated ones")
    add("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    add("--programs", nargs="+", choices=PROGRAMS, default=PROGRAMS)
    options = parser.parse_args()
    if not options.data or not Path(options.data).is_dir():
        parser.error("give --data, the folder of maps")
    counts = {"simulated": True, "scratch": options.simulate} if options.simulate else {}
    task = Task("", options.map, interaction=options.interaction, data=options.data, **counts)
    jax.config.update("jax_enable_x64", True)
    has_gpu = jax.default_backend() == "gpu"  # this also loads the CUDA plug-in
    try:
        _compile(options.cards[0], lambda x: x, (np.zeros(1),))
    except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
        parser.error(f'XLA cannot compile for a GPU here. Install "jax[cuda13]". ({error})')
    if task.simulated:
        next(simulate.run(task))
    os.environ["JAXCAR_LAYOUT"] = "accelerator"
    print_counts(task, options.cards, options.programs)
    del os.environ["JAXCAR_LAYOUT"]
    if has_gpu:
        print_times(task, ["gpu", "cpu"])


if __name__ == "__main__":
    main()
