"""From a record to beats, and from beats to tensors or feature vectors."""
