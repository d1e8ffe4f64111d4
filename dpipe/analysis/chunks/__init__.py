"""Divide the observed cells into chunks, pass them between tasks, and store them. No method imports this package."""
