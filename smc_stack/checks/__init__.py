"""Checks that users run on their own models and experts, and simulation."""
