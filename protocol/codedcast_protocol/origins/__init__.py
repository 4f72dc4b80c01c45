"""What both ends know of origins: names for their resources, and links between them. No I/O."""
