"""Pairs under rows on the chosen items: the rows become prices, and the rest stays a flow."""
