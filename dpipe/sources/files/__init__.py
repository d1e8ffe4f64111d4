"""Finding files, and reading variables from them whatever their container."""
