"""Reporting on a whole model, and scrubbing it."""
