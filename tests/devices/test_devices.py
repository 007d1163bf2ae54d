import re
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcar import InputError
from jaxcar.cli import main
from jaxcar.inference.laplace import points
from jaxcar.inference.nuts import chains
from jaxcar.runtime import memory
from jaxcar.runtime.workers import Workers
from tests.devices import tiny
from tests.devices.scenes import noted


def test_a_fit_records_its_device(laplace_fit):
    assert laplace_fit.details["device"] == "cpu"


@pytest.mark.parametrize(
    ("device", "words"), [("tpu", "not known"), ("gpu:x", "not known"), (0, "not known"), ("cpu:99", "cpu:0 to")]
)
def test_an_unknown_device_is_refused(device, words):
    with pytest.raises(InputError, match=words):
        tiny.fit(device=device)


def test_an_absent_gpu_is_an_error():
    if jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    with pytest.raises(InputError, match=r"finds no GPU.*cuda12"):
        tiny.fit(device="gpu")


def test_every_device_gets_work_and_the_result_is_the_same(tmp_path, start, laplace_fit, nuts_fit):
    process = start("fit_on_every_device", tmp_path, JAX_NUM_CPU_DEVICES="2")
    log = process.communicate(timeout=600)[1]
    assert process.returncode == 0, log
    assert noted(tmp_path, "device") == "2 x cpu"
    assert noted(tmp_path, "with_points") == noted(tmp_path, "with_chains") == {0, 1}
    assert noted(tmp_path, "chosen") == {1}
    later = "criteria", "residuals", "predictions", "cross-validation", "draws"
    assert noted(tmp_path, "later") == {name: {1} for name in later}
    np.testing.assert_array_equal(noted(tmp_path, "laplace"), tiny.numbers(laplace_fit))
    np.testing.assert_array_equal(noted(tmp_path, "nuts"), tiny.numbers(nuts_fit))


@pytest.fixture(params=["cpu", pytest.param("gpu:0", marks=pytest.mark.gpu)])
def accelerator(request, monkeypatch):
    """A device that runs the GPU's code."""
    if request.param == "cpu":
        monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")
    return request.param


def test_laplace_agrees_under_the_accelerator_layout(laplace_fit, accelerator):
    result = tiny.fit(device=accelerator)
    assert result.details["device"].startswith(accelerator[:3])
    np.testing.assert_allclose(tiny.numbers(result), tiny.numbers(laplace_fit), rtol=1e-6, atol=1e-8)
    for key in ("points", "factorisations"):
        assert result.details[key] == laplace_fit.details[key]
    found, expected = (each.cross_validate("neighbours") for each in (result, laplace_fit))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [tiny.NUTS, pytest.param(tiny.PLAIN, marks=pytest.mark.slow)], ids=["preconditioned", "plain"]
)
def test_vectorised_chains_agree_under_the_accelerator_layout(nuts_fit, accelerator, monkeypatch, options):
    advance, widths = chains.advance_chains, set()
    monkeypatch.setattr(chains, "advance_chains", lambda *given: widths.add(len(given[3])) or advance(*given))
    result = tiny.fit(device=accelerator, **options)
    assert widths == {4}
    assert len(np.unique(result.draws("Intercept")[:, -1])) == 4
    tiny.assert_same_posterior(result, nuts_fit)


@pytest.mark.gpu
@pytest.mark.parametrize("options", [tiny.NUTS, tiny.PLAIN], ids=["preconditioned", "plain"])
def test_nuts_on_every_gpu(nuts_fit, options):
    result = tiny.fit(device="gpu", **options)
    assert "gpu" in result.details["device"]
    tiny.assert_same_posterior(result, nuts_fit)


def test_running_out_of_memory_is_explained():
    with pytest.raises(MemoryError, match="The CPU ran out of memory"):
        Workers((), jax.local_devices(backend="cpu")).run(lambda _: jax.numpy.zeros(2**56).block_until_ready())


def test_a_full_card_is_explained_in_python_and_on_the_command_line(monkeypatch, tmp_path, capsys):
    def exhausted(*_):
        with memory.explain_out_of_memory(SimpleNamespace(platform="gpu")):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9GiB.")

    monkeypatch.setattr(points, "step", exhausted)
    with pytest.raises(MemoryError, match=r"The GPU ran out of memory.*JAXCAR_MEMORY_GB.*device='cpu'"):
        tiny.fit(device="cpu")
    tiny.table().to_csv(table := tmp_path / "cases.csv", index=False)
    model = "--formula", "y ~ iid(id)", "--family", "poisson", "--exposure", "E", "--device", "cpu"
    assert main(["fit", str(table), *model, "--out", str(tmp_path / "out")]) == 1
    assert re.search(r"error: The GPU ran out of memory.*--device 'cpu'", capsys.readouterr().err, re.DOTALL)


def test_a_limit_counts_the_memory_of_the_device(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**6})
    monkeypatch.setattr(memory, "default_device", lambda: card)
    memory.require_memory(10**6, "This", "Use less.")
    with pytest.raises(InputError, match=r"limit here is 0.001 GB.*device='cpu'"):
        memory.require_memory(2 * 10**6, "This", "Use less.")


@pytest.mark.slow
def test_a_fit_is_the_same_if_xla_drops_its_unstable_options(tmp_path, start, laplace_fit):
    process = start("fit_without_unstable_options", tmp_path, JAXCAR_CACHE="off")
    log = process.communicate(timeout=600)[1]
    assert process.returncode == 0, log
    assert noted(tmp_path, "marked")
    assert not noted(tmp_path, "known")
    np.testing.assert_allclose(noted(tmp_path, "laplace"), tiny.numbers(laplace_fit), rtol=1e-6, atol=1e-8)
