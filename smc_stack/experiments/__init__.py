"""The experiments of Waxman, Llorente and Djurić (arXiv 2505.15638), at their settings."""
