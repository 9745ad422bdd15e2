"""From bytes to a table whose headers, dates and numbers are understood."""
