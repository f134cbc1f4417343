"""The third step: the columns checked for their roles, and written into one matrix."""
