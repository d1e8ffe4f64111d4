"""Find input files, and read their variables through one interface for all file formats."""
