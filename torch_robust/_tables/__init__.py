"""``fit_table``: from a long table and a formula to one fit for each group."""
