"""From a design, a likelihood and rows to a fitted model."""
