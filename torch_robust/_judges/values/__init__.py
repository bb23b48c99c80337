"""The judge of real values, counts and shares. ``docs/values.md`` gives its likelihood."""
