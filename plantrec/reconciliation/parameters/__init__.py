"""What is reported of the parameters: their estimates, other minima, and profiles."""
