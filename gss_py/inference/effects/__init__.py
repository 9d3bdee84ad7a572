"""The numbers behind the figures of a model's terms."""
