"""From the scores of calibration samples to thresholds: ranks, calibrators and the checks of their assumptions."""
