"""From a formula's terms to the frozen `Design`, and the `Columns` through which alone rows are touched."""
