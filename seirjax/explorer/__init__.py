"""The served page of sliders."""
