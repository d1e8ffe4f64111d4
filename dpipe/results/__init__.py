"""Compute an estimate's tables, such as budgets, intervals, hotspots and trends.

Start reading at `stages.py`, which runs the stages in order.
"""
