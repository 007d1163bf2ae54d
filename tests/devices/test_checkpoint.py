import errno
import signal

import numpy as np
import pytest

from jaxcar import FitWarning, InputError
from jaxcar.inference import storage
from jaxcar.inference.nuts import blocks, checkpoint, preparation
from jaxcar.inference.nuts.chains import Chains
from tests.devices import tiny
from tests.devices.scenes import noted


def fit(data=None, **options):
    return tiny.fit(data, device="cpu", **tiny.NUTS | options)


def fit_until(iteration, **options):
    """Press Ctrl-C once that many iterations are done."""
    took, commit, done = blocks.Blocks.took, Chains._commit, []

    def press(*arguments):
        took(*arguments)
        if sum(done) >= iteration:
            signal.raise_signal(signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Chains, "_commit", lambda *given: done.append(given[2]) or commit(*given))
            patch.setattr(blocks.Blocks, "took", press)
            return fit(**options)
    finally:
        signal.signal(signal.SIGINT, earlier)


@pytest.fixture
def starts(monkeypatch):
    """The first iteration of each block."""
    commit, starts = Chains._commit, []
    monkeypatch.setattr(Chains, "_commit", lambda self, *rest: starts.append(self.done) or commit(self, *rest))
    return starts


@pytest.fixture
def path(tmp_path):
    """The checkpoint of a run that was stopped among its draws."""
    with pytest.warns(FitWarning, match="interrupted"):
        fit_until(300, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_ctrl_c_keeps_the_draws_made_so_far(nuts_fit):
    with pytest.warns(FitWarning, match=r"interrupted: each chain has \d+ of its 800 draws"):
        result = fit_until(300)
    kept = result.draws("eta").shape[1]
    assert 200 <= kept < 800
    assert result.details["interrupted"]
    np.testing.assert_array_equal(result.draws("eta"), nuts_fit.draws("eta")[:, :kept])


def test_resuming_gives_the_same_draws(nuts_fit, path, starts, monkeypatch):
    monkeypatch.setattr(preparation, "approximate", None)  # the checkpoint holds the preconditioner too
    np.testing.assert_array_equal(tiny.numbers(fit(checkpoint=path)), tiny.numbers(nuts_fit))
    assert starts[0] >= 300
    starts.clear()
    np.testing.assert_array_equal(tiny.numbers(fit(checkpoint=path)), tiny.numbers(nuts_fit))
    assert not starts


def test_ctrl_c_in_the_warmup_is_raised_and_resumes(nuts_fit, tmp_path, starts):
    with pytest.raises(KeyboardInterrupt):
        fit_until(1, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(tiny.numbers(fit(checkpoint=tmp_path / "run.npz")), tiny.numbers(nuts_fit))
    assert starts.count(0) == 1


def test_thinned_draws_resume_on_a_machine_with_more_memory(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "_DRAW_BYTES", 1e5)
        whole = fit()
        with pytest.warns(FitWarning, match="interrupted"):
            fit_until(300, checkpoint=tmp_path / "run.npz")
    assert whole.thinning > 1
    np.testing.assert_array_equal(tiny.numbers(fit(checkpoint=tmp_path / "run.npz")), tiny.numbers(whole))


def test_plain_nuts_resumes_whatever_the_lengths_of_its_blocks(tmp_path, monkeypatch, starts):
    options = {"precondition": False, "chains": 2, "draws": 60}
    whole = fit(**options)
    assert len(starts) < 80
    starts.clear()
    with monkeypatch.context() as patch, pytest.warns(FitWarning, match="interrupted"):  # noqa: PT031
        patch.setattr(blocks, "BLOCK_SECONDS", 0)
        fit_until(110, checkpoint=tmp_path / "run.npz", **options)
    assert starts == list(range(110))
    np.testing.assert_array_equal(tiny.numbers(fit(checkpoint=tmp_path / "run.npz", **options)), tiny.numbers(whole))


def test_other_data_or_options_are_refused(path):
    import numpyro.distributions as dist

    table, saved = tiny.table(), path.read_bytes()
    changes = [{"seed": 1}, {"chains": 3}, {"draws": 801}, {"warmup": 99}, {"precondition": False}]
    changes += [{"data": table.assign(y=table["y"] + (table["id"] == 5))}, {"data": table.assign(E=20.000001)}]
    changes += [{"data": table.assign(id=np.roll(table["id"], 1))}, {"priors": {"icar(id).sigma": dist.HalfNormal(1)}}]
    for change in changes:
        with pytest.raises(InputError, match="cannot resume"):
            fit(checkpoint=path, **change)
    assert path.read_bytes() == saved


@pytest.mark.slow
def test_it_resumes_under_another_hash_seed_and_thread_count(tmp_path, start):
    def run(number):
        process = start("stop_or_resume", tmp_path, PYTHONHASHSEED=number, OPENBLAS_NUM_THREADS=number)
        log = process.communicate(timeout=600)[1]
        assert process.returncode == 0, log
        return noted(tmp_path, "started_at"), noted(tmp_path, "kept")

    started_at, kept = run("1")
    assert (started_at, kept < 800) == (0, True)
    assert run("2") == (100 + kept, 800)
    with pytest.raises(InputError, match=r"differ in: priors\."):
        fit(checkpoint=tmp_path / "run.npz")


def test_a_column_that_the_model_does_not_name_may_change(path, starts):
    fit(tiny.table().assign(note="revised"), checkpoint=path)
    assert starts[0] >= 300


def test_a_damaged_file_is_an_error_and_is_left_alone(path):
    saved = path.read_bytes()
    middle = len(saved) // 2
    flipped = saved[:middle] + bytes([saved[middle] ^ 1]) + saved[middle + 1 :]
    for content in (b"", b"id,y\n1,2\n", saved[:middle], flipped):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"damaged\. Delete it"):
            fit(checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize(("name", "words"), [("absent/run.npz", "folder that exists"), (".", "is a folder")])
def test_a_bad_path_fails_before_any_work(tmp_path, monkeypatch, name, words):
    monkeypatch.setattr(preparation, "approximate", None)
    with pytest.raises(InputError, match=words):
        fit(checkpoint=tmp_path / name)


def test_a_full_disk_keeps_the_earlier_checkpoint_and_the_run(nuts_fit, path, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"PK half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    saved = path.read_bytes()
    monkeypatch.setattr(np, "savez", fill_the_disk)
    monkeypatch.setattr(checkpoint.Checkpoint, "due", True)
    with pytest.warns(FitWarning, match="No space left") as caught:
        result = fit(checkpoint=path)
    assert sum("No space" in str(each.message) for each in caught) == 1
    assert path.read_bytes() == saved
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_array_equal(tiny.numbers(result), tiny.numbers(nuts_fit))
