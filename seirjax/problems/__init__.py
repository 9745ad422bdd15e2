"""A fit as mathematics: its parameters, its density, and its way forward in time."""
