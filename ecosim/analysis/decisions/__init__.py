"""Choosing values, schedules and places."""
