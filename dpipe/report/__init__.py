"""Write the results: CSV tables, figures, `report.html`, `methods.txt` and exported maps."""
