"""Level 2 orbit files: the product table, the choice among versions, and good pixels."""
