"""What many pixels say together. Nothing here knows of devices or files."""
