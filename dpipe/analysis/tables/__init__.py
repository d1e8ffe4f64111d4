"""From emission maps to budgets, hotspots and warnings."""
