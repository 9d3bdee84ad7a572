"""The pass over the rows, which leaves a problem whose size does not depend on n."""
