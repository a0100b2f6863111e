"""The report page and the pixel inspector's picture, from finished results."""
