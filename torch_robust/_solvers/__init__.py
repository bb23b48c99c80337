"""Plain weighted fits and their penalties. They know nothing of corruption."""
