"""The saved format: its schema, its records, the file that holds them, and the reader of version 1."""
