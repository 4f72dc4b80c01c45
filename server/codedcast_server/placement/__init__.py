"""The `place` command: choosing a plan, pricing it, and seeing it through."""
