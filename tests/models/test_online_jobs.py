"""Daily jobs in processes of their own, which share one model file."""

import subprocess
import sys

import numpy as np
import pytest

import zonoform as zf

DATA = "import numpy as np; truth, prediction = np.random.default_rng(0).normal(size=(2, 60, 4))"
truth, prediction = np.random.default_rng(0).normal(size=(2, 60, 4))
JOB = f"""
import os, sys, time
import zonoform as zf
{DATA}
path, mode, *days = sys.argv[1:]
if mode == "die while saving":
    os.replace = lambda *_: os._exit(9)
locked = zf.OnlineConformalizer.locked
print(flush=True)
sys.stdin.readline()
for day in map(int, days):
    with locked(path) as online:
        online.predict_set(prediction[[day]], time=day)
        online.update(truth[[day]], prediction[[day]], time=day)
        print(flush=True)
        time.sleep(60 if mode == "hang" else 0.01)
"""


@pytest.fixture
def path(tmp_path):
    zf.OnlineConformalizer("band").fit(truth[:40], prediction[:40]).save(tmp_path / "model.zf")
    return tmp_path / "model.zf"


def start(path, mode, *days_of_each):
    """Jobs that all begin at once, after their imports."""
    commands = ([sys.executable, "-c", JOB, str(path), mode, *map(str, days)] for days in days_of_each)
    jobs = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for command in commands]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        job.stdin.write(b"\n")
        job.stdin.flush()
    return jobs


def ended(job):
    job.communicate(timeout=120)
    return job.returncode


def test_two_jobs_at_once_lose_nothing_and_count_nothing_twice(path):
    assert [ended(job) for job in start(path, "work", range(40, 52), range(57, 45, -1))] == [0, 0]
    assert sorted(zf.load(path).history()["time"]) == [str(day) for day in range(40, 58)]


def test_a_job_that_is_killed_leaves_the_file_and_frees_the_lock(path):
    before = path.read_bytes()
    (job,) = start(path, "hang", [40])
    try:
        job.stdout.readline()
        with pytest.raises(zf.InputError, match="Another job has held"), zf.OnlineConformalizer.locked(path, timeout=0):
            pass
    finally:
        job.kill()
    assert ended(job) != 0
    assert ended(*start(path, "die while saving", [40])) == 9
    assert path.read_bytes() == before
    with zf.OnlineConformalizer.locked(path, timeout=5) as online:
        online.predict_set(prediction[[40]])
    assert zf.load(path).describe()["waiting"] == 1


def test_an_error_in_the_block_saves_nothing(path):
    def job():
        with zf.OnlineConformalizer.locked(path, timeout=0) as online:
            online.predict_set(prediction[[40]])
            raise FileNotFoundError("no truth today")

    before = path.read_bytes()
    for _ in range(2):
        with pytest.raises(FileNotFoundError):
            job()
    assert path.read_bytes() == before


def test_other_files_are_refused(tmp_path):
    with pytest.raises(zf.InputError, match="Cannot read the model"), zf.OnlineConformalizer.locked(tmp_path / "no"):
        pass
    assert list(tmp_path.iterdir()) == []
    zf.FieldConformalizer("band").fit_conformalize(truth, prediction).save(tmp_path / "split.zf")
    with pytest.raises(zf.InputError, match="not an online"), zf.OnlineConformalizer.locked(tmp_path / "split.zf"):
        pass
