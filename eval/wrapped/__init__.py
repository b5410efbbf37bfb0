"""Inspecting and playing a user's environment beneath its wrappers."""
