"""The plan in force: as it is saved, with its pins, and applied to the library."""
