"""Private: meters, tables of readings, and the periods made from them."""
