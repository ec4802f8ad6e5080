"""Patterns and waves on a landscape."""
