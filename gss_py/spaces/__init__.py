"""Function spaces: one file for each kind of margin, and their products. Arrays only."""
