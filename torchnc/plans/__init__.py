"""What is to be solved, as data. A model writes a plan, and nothing that reads one calls a model."""
