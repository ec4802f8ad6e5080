"""From a table to counts, each with its series, place and step."""
