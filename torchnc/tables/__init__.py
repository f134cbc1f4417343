"""Files and DataFrames to checked, encoded tensors."""
