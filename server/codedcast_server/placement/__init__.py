"""Putting a plan in force: choosing it, pricing it, and keeping it in line with the library."""
