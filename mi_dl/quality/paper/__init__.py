"""Digitised paper and median beats, made into an ordinary Record before the checks."""
