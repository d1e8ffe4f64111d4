"""The tables of an estimate: budgets and their errors, hotspots, trends and warnings."""
