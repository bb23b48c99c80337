"""Which class labels are wrong."""
