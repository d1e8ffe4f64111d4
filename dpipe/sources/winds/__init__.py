"""ERA5 in any layout, sampled where and when the satellite looked."""
