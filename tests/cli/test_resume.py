import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcar as jc
from jaxcar.inference.nuts.checkpoint import Checkpoint

CHECKPOINT = Path("out/.jaxcar/checkpoint.npz")

KILLED_IN_THIRD_SAVE = """
import itertools, os, signal, sys
import numpy as np
from jaxcar.cli import main
from jaxcar.inference.nuts.checkpoint import Checkpoint

saves, savez = itertools.count(1), np.savez

def save_or_die(file, **arrays):
    savez(file, **arrays)
    if next(saves) == 3:
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.due, np.savez = True, save_or_die
main(sys.argv[1:])
"""


@pytest.fixture
def nuts(files, jaxcar, monkeypatch):
    """The command, with a save after each block. An uninterrupted run's result is in `whole`."""
    monkeypatch.setattr(Checkpoint, "due", True)
    command = [*files.fit, "--method", "nuts", "--chains", "1", "--warmup", "50", "--draws", "600"]
    run = jaxcar(*command, "--out", "whole")
    assert run.status == 0, run.err
    return command


def assert_resumes(jaxcar, command):
    run = jaxcar(*command)
    assert run.status == 0
    assert "Resuming" in run.err
    np.testing.assert_array_equal(jc.load("out/fit.nc").draws("eta"), jc.load("whole/fit.nc").draws("eta"))
    assert Path("out/summary.csv").read_bytes() == Path("whole/summary.csv").read_bytes()
    assert not Path("out/.jaxcar").exists()


def before_save(patch, action):
    """Call `action` with the number of each save, from 1."""
    savez, saves = np.savez, []

    def save(file, **arrays):
        saves.append(file)
        action(len(saves))
        savez(file, **arrays)

    patch.setattr(np, "savez", save)
    return saves


def test_a_kill_during_a_save_loses_nothing(nuts, jaxcar, monkeypatch):
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THIRD_SAVE, *nuts], capture_output=True, timeout=600)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert os.listdir("out") == [".jaxcar"]
    saved = CHECKPOINT.read_bytes()

    Path("changed.csv").write_text(Path("cases.csv").read_text().replace(",31,", ",32,"))
    for changed in ([*nuts, "--seed", 1], ["fit", "changed.csv", *nuts[2:]]):
        run = jaxcar(*changed)
        assert run.status == 2
        assert "--restart" in run.err
        assert CHECKPOINT.read_bytes() == saved

    saves = before_save(monkeypatch, lambda _: None)
    assert_resumes(jaxcar, nuts)
    assert len(saves) == 2  # of the four blocks, only those not yet saved


@pytest.mark.parametrize(("number", "block", "status"), [(signal.SIGTERM, 2, 143), (signal.SIGINT, 1, 130)])
def test_a_signal_saves_and_writes_no_result(nuts, jaxcar, monkeypatch, number, block, status):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with monkeypatch.context() as patch:
        before_save(patch, lambda save: save == block and signal.raise_signal(number))
        run = jaxcar(*nuts)
    signal.signal(signal.SIGINT, earlier)
    assert (run.status, run.out) == (status, "")
    assert "the same command to resume" in run.err
    assert os.listdir("out") == [".jaxcar"]
    assert_resumes(jaxcar, nuts)


def test_a_full_disk_keeps_the_last_checkpoint(nuts, jaxcar, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        before_save(patch, lambda save: save == 3 and patch.setattr(os, "fsync", full))
        run = jaxcar(*nuts)
    assert run.status == 2
    assert "could not be written" in run.err
    assert "the disk is full" in run.err
    assert_resumes(jaxcar, nuts)


def test_restart_discards_a_damaged_checkpoint(nuts, jaxcar):
    CHECKPOINT.parent.mkdir(parents=True)
    CHECKPOINT.write_text("damaged")
    assert "--restart" in jaxcar(*nuts).err
    assert jaxcar(*nuts, "--restart").status == 0
    assert Path("out/summary.csv").read_bytes() == Path("whole/summary.csv").read_bytes()
