"""Exported models and prediction. Nothing here imports torch."""
