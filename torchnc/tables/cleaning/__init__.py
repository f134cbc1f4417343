"""The second step: the recipe's missing codes, recodes, derived columns and filters."""
