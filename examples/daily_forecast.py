"""A band around tomorrow's load curve, every day, from a job that keeps its state in one file.

The forecast's errors swell in winter, and grow by half when a new customer joins. The meter readings come two days
late, and on some days never. A band that is calibrated once falls behind; the online one keeps its share of misses.
Run `python examples/daily_forecast.py`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import zonoform as zf

HISTORY, DELAY, ROLLING = 120, 2, 60  # days
CONFIDENCE = 0.9


def simulate(days: int, rng: np.random.Generator) -> tuple[xr.DataArray, xr.DataArray]:
    """The load and its forecast in MW, for each hour of each day from the first of May."""
    day, hour = np.arange(days)[:, None], np.arange(24)
    winter = (1 - np.cos(2 * np.pi * (day - 75) / 365)) / 2
    forecast = (100 + 30 * winter) * (1 + 0.3 * np.sin(np.pi * hour / 24) ** 2) + rng.normal(0, 5, (days, 1))
    size = (1 + winter) * np.where(day > 2 * days // 3, 1.5, 1)
    load = forecast + size * (rng.normal(size=(days, 1)) + 0.3 * rng.normal(size=(days, 24)).cumsum(axis=1))
    coordinates = {"time": pd.date_range("2030-05-01", periods=days), "hour": hour}
    return xr.DataArray(load, coordinates, name="load"), xr.DataArray(forecast, coordinates, name="load")


def daily_job(state: Path, forecast: xr.DataArray, arrived: tuple[xr.DataArray, ...] | None) -> zf.PredictionSets:
    """Learn from the readings that have `arrived`, and issue the next band. It is safe to run twice."""
    with zf.OnlineConformalizer.locked(state) as online:
        if arrived is not None:
            online.update(*arrived)
        return online.predict_set(forecast)


def main(days: int, output: Path) -> dict[str, float]:
    rng = np.random.default_rng(0)
    load, forecast = simulate(HISTORY + days, rng)
    state = output / "load.zf"
    zf.OnlineConformalizer("band", CONFIDENCE, window=180).fit(load[:HISTORY], forecast[:HISTORY]).save(state)

    inside = []
    for day in range(HISTORY, HISTORY + days):
        read = day - 1 - DELAY
        arrived = (load[[read]], forecast[[read]]) if read >= HISTORY and rng.random() > 0.03 else None
        inside.append(daily_job(state, forecast[[day]], arrived).contains(load[[day]])[0])
    print(zf.load(state))

    # For comparison. It rightly warns that the later forecasts are unlike those that it was calibrated on.
    once = zf.FieldConformalizer("band").fit_conformalize(load[:HISTORY], forecast[:HISTORY])
    fixed = once.predict_set(forecast[HISTORY:], confidence_level=CONFIDENCE).contains(load[HISTORY:])
    record = pd.DataFrame({"online": inside, "calibrated once": fixed}, load.time[HISTORY:].to_index())
    for name, coverage in record.mean().items():
        print(f"The whole curve was in the band on {coverage:.1%} of {days} days: {name}.")

    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    ax.plot(record.rolling(ROLLING).mean(), label=list(record))
    ax.axhline(CONFIDENCE, color="grey", linewidth=1, label="target")
    ax.set(ylabel=f"coverage of the last {ROLLING} days", ylim=(0, 1.02))
    ax.legend(frameon=False)
    figure.savefig(output / "daily_forecast.png", dpi=150)
    plt.close(figure)
    return {"online": record["online"].mean(), "once": record["calibrated once"].mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365, help="days to run after the history")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the model and the picture")
    main(**vars(parser.parse_args()))
