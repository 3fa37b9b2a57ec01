"""The rollout example, at small size. A correct library fails its coverage check for under 1 seed in 200."""

from tests.examples.test_examples import run


def test_rollout(tmp_path):
    assert min(run("rollout.py", samples=40, output=tmp_path).values()) > 0.6
    assert (tmp_path / "rollout.png").stat().st_size
