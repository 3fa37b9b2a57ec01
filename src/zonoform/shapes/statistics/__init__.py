"""Summaries of errors and predictions that several shapes learn from."""
