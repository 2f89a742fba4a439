"""Networks and classical classifiers."""
