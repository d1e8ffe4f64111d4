"""Each job from its request to its folder. The commands and the Python functions both run these."""
