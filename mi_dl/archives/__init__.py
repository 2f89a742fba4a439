"""Many recordings, or a long one: processes, progress, tables and episodes."""
