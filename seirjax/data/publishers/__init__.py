"""Where data come from: files, downloads, examples and publishers' formats."""
