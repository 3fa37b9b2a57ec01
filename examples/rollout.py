"""Bounds for a rollout: at a random step of a new trajectory, and at all its steps at once.

A coarse model with too much viscosity steps Burgers' equation forward from its own last state, so its error grows. The
steps of one trajectory depend on each other, and `groups` says so. Run `python examples/rollout.py`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import zonoform as zf

POINTS, STEPS, INTERVAL = 64, 12, 0.02


def roll_out(state: np.ndarray, viscosity: float) -> np.ndarray:
    """All steps of all trajectories as samples, one trajectory after another."""
    states = []
    for _ in range(STEPS):
        state = zf.datasets.solve_burgers(state, viscosity=viscosity, end_time=INTERVAL)
        states.append(state)
    return np.stack(states, axis=1).reshape(-1, POINTS)


def trajectories(count: int, seed: int) -> dict[str, np.ndarray]:
    """Truths and predictions from random initial states, with the run and the lead step of each sample."""
    initial = zf.datasets.make_burgers(count, points=POINTS, viscosity=0.05, end_time=0.05, random_state=seed).final
    return {
        "y_true": roll_out(initial, 0.05),
        "y_pred": roll_out(initial, 0.07),
        "groups": np.repeat([f"{seed}-{run}" for run in range(count)], STEPS),
        "steps": np.tile(np.arange(1, STEPS + 1), count),
    }


def main(samples: int, output: Path) -> dict[str, float]:
    known, new = trajectories(samples, 0), trajectories(samples, 1)
    model = zf.FieldConformalizer().fit_conformalize(**known)
    results = {
        "a random step": zf.evaluate(model, **new),
        "all steps at once": zf.evaluate(model, **new, whole_group=True),
    }

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for label, result in results.items():
        low, high = result.coverage_interval
        print(result.promise)
        print(f"  Measured on {result.runs} new trajectories: {result.coverage:.3f} ({low:.3f} to {high:.3f}).")
        steps = [row["step"] for row in result.by_step]
        left.plot(steps, [row["mean_width"] for row in result.by_step], "o-", label=label)
        right.plot(steps, [row["coverage"] for row in result.by_step], "o-")
    right.axhline(0.9, color="grey", linestyle="--", linewidth=1)
    left.set(xlabel="lead step", ylabel="mean width", ylim=(0, None))
    right.set(xlabel="lead step", ylabel="coverage of the whole field")
    left.legend(title="90% promised for", frameon=False)
    figure.savefig(output / "rollout.png", dpi=150)
    plt.close(figure)
    return {label: result.coverage for label, result in results.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200, help="known trajectories, and as many new ones")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
    main(**vars(parser.parse_args()))
