"""Experiments, one a file. Each writes its figures, and the numbers behind them as NAME.csv."""
