"""What the analyses share: which models qualify, and one patch as a function."""
