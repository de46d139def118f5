"""Results: their members, tables, plots and files."""
