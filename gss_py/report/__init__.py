"""Summaries, plots and HTML pages. They format what the inference layer computes."""
