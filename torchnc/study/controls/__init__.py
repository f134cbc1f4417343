"""The negative controls as checks of an analysis."""
