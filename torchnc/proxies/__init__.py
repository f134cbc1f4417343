"""What the negative controls can correct for: their canonical directions and their strength."""
