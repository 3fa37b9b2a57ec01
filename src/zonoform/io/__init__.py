"""Files: formats, tables, writers, atomic output and the model file."""
