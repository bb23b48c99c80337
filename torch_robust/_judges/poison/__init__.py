"""Groups of rows that stand apart in the features, and contradict the rest."""
