"""What is asked: parameters, coordinates, observations and formulas."""
