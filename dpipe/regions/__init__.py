"""Names, boxes and outlines, and the share of each grid cell that they cover."""
