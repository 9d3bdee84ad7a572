"""From a formula's terms to the frozen design that turns rows into columns."""
