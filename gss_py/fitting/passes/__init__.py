"""Passes over the rows. Each leaves a working problem whose size does not depend on n."""
