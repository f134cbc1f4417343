"""The report: its questions, its tables and figures, and the folder that holds them."""
