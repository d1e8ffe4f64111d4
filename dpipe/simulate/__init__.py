"""Plumes, scenes and files whose emission is known."""
