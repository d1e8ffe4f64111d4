"""What each day gives: its local fits, and its flux, divergence and steps across faces."""
