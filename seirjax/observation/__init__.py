"""How a model explains a series: the expected report, and its noise."""
