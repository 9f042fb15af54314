"""Private: classes, covariances and tests of a linearised model. Arrays in, arrays out."""
