"""From a solved window to its faults: screening, bounds, rival explanations on a curved model, and the history."""
