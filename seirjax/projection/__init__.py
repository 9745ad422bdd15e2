"""What if: scenarios run on the same draws of a fit, and their differences."""
