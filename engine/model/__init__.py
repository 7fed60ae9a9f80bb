"""How a design describes itself: the model, its expressions, and the protocols around it."""
