"""Questions about a design: why it has no match, and what its constraints cost."""
