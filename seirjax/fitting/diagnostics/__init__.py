"""Whether a fit describes its data, and which parameters they determine."""
