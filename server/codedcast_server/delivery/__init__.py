"""What clients want now, and the steps that bring it."""
