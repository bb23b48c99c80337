"""Which real values, counts or shares are wrong."""
