"""From what users pass to a checked, well-scaled problem, the same on every rank."""
