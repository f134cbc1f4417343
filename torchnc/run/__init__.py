"""A whole analysis from a config: reading it, fitting what it asks for, and writing the report."""
