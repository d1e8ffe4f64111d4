"""Read gas columns that are already gridded, such as Level 3 files and model output, in place of orbit files."""
