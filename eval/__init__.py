"""Judging policies: scores, pictures and rankings. Nothing here starts a run."""
