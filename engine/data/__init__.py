"""The study: its levels, columns, terms and joins."""
