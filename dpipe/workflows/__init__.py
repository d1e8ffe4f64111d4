"""Run each job, from the user's request to the output folder.

The commands and the Python functions share this code.
"""
