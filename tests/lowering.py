"""Proof, without a GPU, that a program would run on one and stay there."""

import re

import jax
from jax import export

CUSTOM_CALL = re.compile(r'custom_call\s*@"?([\w.$]+)|call_target_name\s*=\s*"([^"]+)"')
HOST_TRANSFER = re.compile(r"stablehlo\.(?:send|recv|infeed|outfeed)\b|xla_cpu_\w+|_xla_compute_type")
ON_DEVICE = re.compile(r"cu_|cusolver|cublas|cusparse|mhlo\.|stablehlo\.|Sharding$")


def assert_lowers_for_cuda(function, *arguments):
    """Lower `function(*arguments)` for CUDA, and return the text of its module.

    Build the arguments under `JAXCAR_LAYOUT=accelerator`: a plan laid out for a CPU carries hints for that backend.
    """
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *inputs: jax.tree.leaves(function(*jax.tree.unflatten(tree, inputs))))
    try:
        text = export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    except (NotImplementedError, ValueError) as error:  # how export refuses a callback or an unknown call
        raise AssertionError(f"The program does not lower for CUDA: {error}") from error
    targets = {first or second for first, second in CUSTOM_CALL.findall(text)}
    off_device = {target for target in targets if not ON_DEVICE.match(target)} | set(HOST_TRANSFER.findall(text))
    assert not off_device, f"The program leaves the GPU, or needs a CPU: {sorted(off_device)}"
    return text
