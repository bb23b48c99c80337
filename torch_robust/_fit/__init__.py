"""``fit`` and ``fit_ar``: input checks, the automatic recipes, and the results."""
