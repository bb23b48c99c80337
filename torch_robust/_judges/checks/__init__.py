"""What rows that a person has checked say of the others. ``docs/review.md`` gives the account."""
