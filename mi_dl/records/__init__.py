"""From a file to a Record."""
