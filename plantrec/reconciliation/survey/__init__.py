"""`check`: what a model and its meters can determine, before there are readings."""
