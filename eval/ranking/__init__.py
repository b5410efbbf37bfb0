"""Ranking a benchmark's results, as tables and as a report."""
