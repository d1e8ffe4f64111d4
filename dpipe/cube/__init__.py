"""The cube: its layout and ledger, and the graph that fills it."""
