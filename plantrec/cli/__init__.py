"""Private: the command, and the only place that prints."""
