"""From a formula and a data frame, or from arrays, to a checked ``Design``."""
