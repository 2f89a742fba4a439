"""Whole jobs: train a run, evaluate it again, sweep, and write the results."""
