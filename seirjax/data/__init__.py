"""Case data: files and downloads in, one type of series out."""
