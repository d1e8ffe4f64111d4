"""Lazy graphs from a cube to maps, budgets and hotspots."""
