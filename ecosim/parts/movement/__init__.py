"""Linear maps that carry individuals between patches, and their transposes."""
