"""Exponential families, fitted by reweighting the rows."""
