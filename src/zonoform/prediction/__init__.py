"""Prediction sets, the questions that they answer, and quantities of interest."""
