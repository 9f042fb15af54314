"""Private: a Pyomo or IDAES model with its meters, read once and compiled."""
