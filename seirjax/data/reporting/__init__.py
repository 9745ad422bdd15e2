"""How counts become known: the delay of reports, and what is still to come."""
