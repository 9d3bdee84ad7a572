"""Shapes, bounds and linear inequalities, imposed after the free fit."""
