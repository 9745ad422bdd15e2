"""The posterior of regions that share or pool parameters."""
