"""What a fit assumes where the user says nothing, and what it tries when it misses."""
