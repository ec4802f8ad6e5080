"""Errors, checked values, files and the machine: what every other package needs."""
