"""From files and downloads to `Cases`."""
