"""What a fitted model says: tables, intervals, tests, diagnostics and selection."""
