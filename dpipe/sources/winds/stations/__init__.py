"""Read winds from tables of weather station observations, or of model output at fixed locations."""
