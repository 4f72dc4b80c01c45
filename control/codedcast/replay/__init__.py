"""`replay`: a trace through the daemons' scheduler and cache policy, beside LRU and HPF."""
