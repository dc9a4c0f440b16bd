"""Exported and PT2E graphs, whose operators of ours carry their own weights."""
