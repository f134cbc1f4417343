"""Errors, columns, rows, processes, the device and the memory budget."""
