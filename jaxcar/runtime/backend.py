"""Which way programs are laid out: for a CPU core, or for an accelerator."""

import os

import jax

from jaxcar.errors import InputError


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def accelerator_layout() -> bool:
    """Whether to batch work widely. `JAXCAR_LAYOUT=accelerator` runs a GPU's code on a CPU."""
    layout = os.environ.get("JAXCAR_LAYOUT", "")
    if layout not in ("", "accelerator"):
        raise InputError(f"JAXCAR_LAYOUT is {layout!r}. Set it to 'accelerator', or unset it.")
    return bool(layout) or default_device().platform != "cpu"
