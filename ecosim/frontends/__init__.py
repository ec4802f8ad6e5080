"""The command line, the explorer and the report."""
