"""From terms and rows to a frozen design and its posterior; prediction; storage."""
