"""Models of clean and of corrupt rows, which give each row its chance of being clean."""
