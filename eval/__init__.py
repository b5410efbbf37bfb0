"""Benchmark runs, statistics, plots and reports."""
