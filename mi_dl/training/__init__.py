"""Fit one stage of one fold, on any devices, and keep it in a run folder."""
