"""Problems beyond regression, each a new source of rows for the one engine. `result` is what they share."""
