"""The objects that users fit, calibrate and ask for sets."""
