"""From popularity and sizes to a plan for the caches, and that plan's predicted load."""
