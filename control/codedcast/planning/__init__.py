"""`plan`: every scheme's predicted load, as text and as plots."""
