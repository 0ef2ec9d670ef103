"""The particle filter, and the adapter that gets a step out of a NumPyro model."""
