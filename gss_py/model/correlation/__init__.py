"""Correlated errors and unequal variances, fitted by whitening the rows."""
