"""What a label is: its kind, classes and encoding, and the built-in targets of MI. NumPy only."""
