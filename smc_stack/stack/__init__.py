"""Predict, score, learn: the stack, its history and its saved form."""
