"""The outside world, turned into pixels and winds."""
