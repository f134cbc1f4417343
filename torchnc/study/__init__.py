"""fit(), Study and Curve."""
