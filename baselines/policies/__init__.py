"""Policies as tables of gain pieces, and their files."""
