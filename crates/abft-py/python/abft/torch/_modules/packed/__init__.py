"""Modules that keep their weights packed in an operator, and save it as one tensor."""
