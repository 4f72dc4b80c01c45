"""What caches hold and should hold, as sets of numbered stripes."""
