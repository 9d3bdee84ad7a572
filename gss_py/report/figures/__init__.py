"""Everything that needs matplotlib. It is imported only when a figure is drawn, and never uses pyplot."""
