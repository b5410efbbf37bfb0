"""Comparing algorithms, and showing results."""
