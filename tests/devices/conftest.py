import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.devices import tiny


@pytest.fixture(scope="session")
def laplace_fit():
    return tiny.fit(device="cpu")


@pytest.fixture(scope="session")
def nuts_fit():
    return tiny.fit(device="cpu", **tiny.NUTS)


@pytest.fixture(scope="session")
def start():
    """Start a function of scenes.py in a process of its own, on the CPU."""
    started = []

    def start(scene, *arguments, **environment):
        process = subprocess.Popen(
            [sys.executable, "-m", "tests.devices.scenes", scene, *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()


@pytest.fixture(scope="session")
def free_address():
    def free_address():
        with socket.create_server(("127.0.0.1", 0)) as server:
            return f"127.0.0.1:{server.getsockname()[1]}"

    return free_address
